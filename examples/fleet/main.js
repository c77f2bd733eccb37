// Brings one image to three libvirt hosts, with BullMQ workers:
//
//   node examples/fleet/main.js
//
// The hosts are sandboxes, and Redis is private. Two things go wrong on purpose: a host is down at first, and
// a worker is killed in mid-transfer.
import { execFileSync, fork, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtemp, rm, truncate, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Queue, QueueEvents } from 'bullmq';
import { startSandbox } from 'virtstream/testing';

const MiB = 2 ** 20;
const cleanUps = [];

/** Waits until a child has started, and sees to it that it ends with the example. */
async function own(child) {
  await once(child, 'spawn');
  const exited = once(child, 'exit');
  cleanUps.push(() => child.kill('SIGKILL') && exited);
  return child;
}

async function startRedis(dir) {
  const path = join(dir, 'redis.sock');
  const args = ['--port', '0', '--unixsocket', path, '--dir', dir, '--save', ''];
  // Detached, so that Ctrl-C does not end it before its clients have closed.
  const redis = await own(spawn('redis-server', args, { detached: true }));
  let log = '';
  await new Promise((resolve, reject) => {
    redis.stdout.on('data', (text) => {
      log += text;
      if (/ready to accept connections/i.test(log)) resolve();
    });
    redis.on('close', () => reject(new Error(`redis-server ended:\n${log}`)));
  });
  console.log(`Redis ${redis.pid} is up`);
  return { path };
}

async function startHost(name) {
  const sandbox = await startSandbox();
  cleanUps.push(() => sandbox.stop());
  return [name, sandbox];
}

function startWorker({ path }) {
  const env = { ...process.env, LIBVIRT_AUTOSTART: '0' }; // or libvirt starts a daemon for the host that is down
  return own(fork(new URL('worker.js', import.meta.url), [path], { env }));
}

/** Prints what the jobs do, and kills the first worker that is seen in mid-transfer. */
function watch(events, workers) {
  const shown = new Set();
  let victim;
  events.on('stalled', ({ jobId }) => console.log(`${jobId}: its worker is gone, so another takes over`));
  events.on('progress', ({ jobId, data: { pid, bytes, total } }) => {
    const line = `${jobId}: worker ${pid} is at ${25 * Math.floor((4 * bytes) / total)}%`;
    if (!shown.has(line)) console.log(line);
    shown.add(line);
    if (victim || bytes === 0 || bytes === total) return;
    victim = workers.find((worker) => worker.pid === pid);
    victim.kill('SIGKILL');
    console.log(`${jobId}: killed worker ${pid} after ${bytes} of ${total} bytes`);
  });
}

async function run(signal) {
  const stopped = once(signal, 'abort').then(() => signal.reason);
  const dir = await mkdtemp(join(tmpdir(), 'fleet-'));
  cleanUps.push(() => rm(dir, { recursive: true }));
  const image = join(dir, 'image.raw');
  await writeFile(image, randomBytes(12 * MiB));
  await truncate(image, 16 * MiB);

  const connection = await startRedis(dir);
  const hosts = new Map([await startHost('alpha'), await startHost('beta'), await startHost('gamma')]);
  const queue = new Queue('images', { connection });
  const events = new QueueEvents('images', { connection, lastEventId: '0' });
  cleanUps.push(() => Promise.all([queue.close(), events.close()]));
  const workers = [
    await startWorker(connection),
    await startWorker(connection),
    await startWorker(connection),
  ];
  watch(events, workers);

  await hosts.get('gamma').kill();
  events.on('delayed', ({ jobId }) => console.log(`${jobId}: failed, and will be tried again`));
  const repaired = once(events, 'delayed').then(() => hosts.get('gamma').restart());

  const deliveries = [...hosts].map(async ([jobId, { uri, pool, poolDir }]) => {
    // The rate limit leaves time to kill a worker.
    const data = { image, uri, pool, name: 'image.raw', maxBytesPerSecond: 8 * MiB };
    const backoff = { type: 'exponential', delay: 500 };
    const job = await queue.add('deliver', data, { jobId, attempts: 6, backoff });
    const { pid } = await job.waitUntilFinished(events);
    execFileSync('qemu-img', ['compare', '-f', 'raw', '-F', 'raw', image, join(poolDir, data.name)]);
    console.log(`${jobId}: delivered by worker ${pid}, and qemu-img finds it identical`);
  });
  await Promise.race([Promise.all([repaired, ...deliveries]), stopped]);
  signal.throwIfAborted();
}

const interrupted = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => interrupted.abort());
try {
  await run(interrupted.signal);
} catch (error) {
  console.error(`The delivery failed: ${error.message}`);
  process.exitCode = 1;
} finally {
  for (const cleanUp of cleanUps.reverse()) await cleanUp();
}
