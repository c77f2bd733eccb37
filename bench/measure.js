import { setMaxListeners } from 'node:events';
import { readFileSync } from 'node:fs';
import { capture, run } from './process.js';
import { spread, sum } from './statistics.js';
import { tools } from './tools.js';

/**
 * One turn of one contender, in seconds and bytes.
 *
 * @typedef {object} Sample
 * @property {number} wall From just before connecting until closed.
 * @property {number} clientCpu Over the same time.
 * @property {number} processWall From the process's start to its exit.
 * @property {number} processCpu
 * @property {number} [daemonCpu]
 * @property {number} peakMemory Summed over the contender's processes.
 * @property {number} [memoryAboveIdle] Less the peak of a Node process that does nothing.
 * @property {number} [loopDelay] The 99th percentile.
 */

const ticksPerSecond = Number(await run(['getconf', 'CLK_TCK']));

/** User and system time of a process and its ended children: fields 14 to 17 in proc(5). NaN if it is gone. */
function cpuSeconds(pid) {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    return sum(fields.slice(11, 15).map(Number)) / ticksPerSecond;
  } catch (error) {
    if (error.code === 'ENOENT' || error.code === 'ESRCH') return Number.NaN;
    throw error;
  }
}

/** Returns a function that tells the CPU time used since. On a user's host, an idle daemon may exit meanwhile. */
function watchCpu(pids) {
  const before = pids.map(cpuSeconds);
  return () => {
    const used = pids.map((pid, index) => cpuSeconds(pid) - before[index]).filter(Number.isFinite);
    return used.length > 0 ? sum(used) : undefined;
  };
}

/** The reports of processes that ran side by side, as one. */
function together(reports) {
  return {
    wall: Math.max(...reports.map(({ end }) => end)) - Math.min(...reports.map(({ start }) => start)),
    cpu: sum(reports.map(({ cpu }) => cpu)),
    rss: sum(reports.map(({ rss }) => rss ?? 0)),
  };
}

/** Runs the commands at once. If one fails or the time is up, all are ended. */
async function runAll(commands, timeout) {
  const stop = new AbortController();
  setMaxListeners(0, stop.signal);
  const timer = setTimeout(() => stop.abort(new Error(`not done after ${timeout} s`)), timeout * 1000);
  const outputs = await Promise.all(
    commands.map((command) =>
      capture([tools.usage, ...command], stop.signal).catch((error) => stop.abort(error)),
    ),
  );
  clearTimeout(timer);
  stop.signal.throwIfAborted();
  const lines = outputs.flatMap(({ stdout }) => stdout.split('\n')).filter((line) => line.startsWith('{'));
  return {
    whole: together(outputs.map(({ extra }) => JSON.parse(extra))),
    reports: lines.map((line) => JSON.parse(line)),
  };
}

const idleCosts = new Map();

/** What `count` copies of a command that does nothing use: medians of five, measured once. */
async function idleCost(command, count) {
  const key = `${count} ${command}`;
  if (!idleCosts.has(key)) {
    const runs = [];
    while (runs.length < 5) runs.push((await runAll(Array(count).fill(command), 60)).whole);
    const median = (figure) => spread(runs.map((each) => each[figure])).median;
    idleCosts.set(key, { wall: median('wall'), cpu: median('cpu'), rss: median('rss') });
  }
  return idleCosts.get(key);
}

/** @returns {Promise<Sample>} */
export async function measure(contender, job) {
  const commands = contender.commands(job);
  const idle = contender.idle ? await idleCost(contender.idle, commands.length) : { wall: 0, cpu: 0 };
  await job.beforeTurn();
  const daemonCpu = watchCpu(job.daemons());
  const { whole, reports } = await runAll(commands, Math.ceil(60 + (30 * job.dataBytes) / 2 ** 30));
  // The floor only matters at sizes so small that a start's jitter outweighs the transfer.
  const net = (figure) => Math.max(whole[figure] - idle[figure], 0.001);
  const own = reports.length > 0 ? together(reports) : { wall: net('wall'), cpu: net('cpu'), rss: 0 };
  return {
    wall: own.wall,
    clientCpu: own.cpu,
    processWall: whole.wall,
    processCpu: whole.cpu,
    daemonCpu: daemonCpu(),
    peakMemory: Math.max(whole.rss, own.rss),
    memoryAboveIdle: contender.kind === 'ours' && contender.idle ? whole.rss - idle.rss : undefined,
    loopDelay: reports[0]?.loopDelay,
  };
}
