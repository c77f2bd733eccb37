import { mkdir, writeFile } from 'node:fs/promises';
import { constants } from 'node:os';
import { join } from 'node:path';
import { drawChart } from './chart.js';
import { startPrivateHosts } from './host.js';
import { describeMachine, watchSteal } from './machine.js';
import { parseOptions } from './options.js';
import { openOwnHost } from './own-host.js';
import { interruption } from './process.js';
import { formatResults, formatSeconds, formatTargets } from './report.js';
import { runCases } from './schedule.js';
import { judge } from './targets.js';
import { listCases } from './workloads.js';

function selectCases({ scale, only, uri }) {
  // A user's host has the one transport of its URI, and is not ours to restart.
  const suitsOwnHost = ({ transport, freshDaemon }) => transport === 'default' && !freshDaemon;
  const offered = listCases(scale).filter((spec) => !uri || suitsOwnHost(spec));
  const cases = offered.filter(({ id }) => only?.test(id) ?? true);
  if (cases.length === 0)
    throw new Error(`No such case. There are: ${offered.map(({ id }) => id).join(' ')}`);
  return cases;
}

async function save(report, folder) {
  const files = {
    'results.json': `${JSON.stringify(report, null, 2)}\n`,
    'results.md': formatResults(report),
    'targets.md': formatTargets(report),
    'chart.svg': drawChart(report),
  };
  for (const [name, contents] of Object.entries(files)) await writeFile(join(folder, name), contents);
}

/** Saves after every case, so that a run that is cut short leaves what it has. */
async function benchmark(cases, site, options) {
  const steal = watchSteal();
  const machine = await describeMachine(site);
  const report = {
    date: new Date(),
    scale: options.scale,
    ownHost: Boolean(options.uri),
    machine,
    results: [],
  };
  for await (const result of runCases(cases, site, options)) {
    const times = result.rows.map((row) => `${row.name} ${row.problem ?? formatSeconds(row.wall.median)}`);
    console.error(`[${process.uptime().toFixed(0)} s] ${result.id}: ${times.join(', ')}`);
    report.results.push(result);
    Object.assign(report, { seconds: process.uptime(), steal: steal(), targets: judge(report.results) });
    await save(report, options.out);
  }
  if (report.results.length === 0) throw new Error('No such contender takes part in these cases.');
  return report;
}

async function main(options) {
  const cases = selectCases(options);
  await mkdir(options.out, { recursive: true });
  const site = await (options.uri ? openOwnHost(options.uri, options.pool) : startPrivateHosts());
  const report = await benchmark(cases, site, options).finally(site.stop);
  console.log(`\n${formatResults(report)}\n${formatTargets(report)}\nWritten to ${options.out}`);
  // A missed target is a result, and so is a peer's fault. A fault of ours is not.
  const faulty = report.results.flatMap(({ rows }) => rows).some((row) => row.problem && row.kind !== 'peer');
  if (faulty)
    throw new Error('A transfer of virtstream or the ceiling failed: see the remarks under the table.');
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => {
    process.exitCode = 128 + constants.signals[signal];
    interruption.abort();
  });
}
await main(parseOptions()).catch((error) => {
  console.error(interruption.signal.aborted ? 'Interrupted.' : error.message);
  process.exitCode ??= 1;
});
