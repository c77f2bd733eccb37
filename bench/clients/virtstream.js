// Does one task (see workloads.js) with the library's default options: virtstream.js TASK_JSON LANE
import { closeSync, createReadStream, createWriteStream, ftruncateSync, openSync, writeSync } from 'node:fs';
import { createRequire } from 'node:module';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { pipeline } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import { connect } from 'virtstream';

const task = JSON.parse(process.argv[2]);
const options = { lane: process.argv[3] };
const RESOLUTION_MS = 1;
// Node's 64 KiB is too little for a disk image, as it would be for the peers.
const buffering = { highWaterMark: 512 << 10 };

async function saveExtents(vol, { file, size }) {
  const fd = openSync(file, 'w');
  for await (const { kind, data, offset } of vol.extents(options)) {
    if (kind === 'data' && writeSync(fd, data, 0, data.length, offset) < data.length) {
      throw new Error(`short write to ${file}`);
    }
  }
  ftruncateSync(fd, size);
  closeSync(fd);
}

async function copy(vol, { target }) {
  const other = await connect(task.targetUri);
  await vol.copyTo(await (await other.pool(task.targetPool)).volume(target), options);
  await other.close();
}

const move = {
  'upload file': (vol, { file }) => vol.upload(file, options),
  'download file': (vol, { file }) => vol.download(file, options),
  'upload iterator': (vol, { file }) => vol.upload(createReadStream(file, buffering), options),
  'download iterator': saveExtents,
  'upload stream': (vol, { file }) =>
    pipeline(createReadStream(file, buffering), vol.createWriteStream(options)),
  'download stream': (vol, { file }) =>
    pipeline(vol.createReadStream(options), createWriteStream(file, buffering)),
  'copy file': copy,
}[`${task.direction} ${task.via}`];

// The peers load libvirt.so as they start. The library would leave that to the first connect().
createRequire(import.meta.url)('node-gyp-build')(fileURLToPath(new URL('../..', import.meta.url)));

const now = () => Number(process.hrtime.bigint()) / 1e9;
const delay = monitorEventLoopDelay({ resolution: RESOLUTION_MS });
delay.enable();
const cpuBefore = process.cpuUsage();
const start = now();

const conn = await connect(task.uri);
const pool = await conn.pool(task.pool);
const moveItem = async (item) => move(await pool.volume(item.volume), item);
if (task.parallel) await Promise.all(task.items.map(moveItem));
else for (const item of task.items) await moveItem(item);
await conn.close();

const end = now();
const { user, system } = process.cpuUsage(cpuBefore);
delay.disable();
const loopDelay = Math.max(0, delay.percentile(99) / 1e6 - RESOLUTION_MS) / 1000;
console.log(JSON.stringify({ start, end, cpu: (user + system) / 1e6, loopDelay }));
