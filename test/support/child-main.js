// The entry point of the processes and worker threads that child.js starts.
import * as fs from 'node:fs';
import { runInThisContext } from 'node:vm';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import * as data from './data.js';

const RESULT_FD = 3;

/** Starts `task` in a worker thread. `exited` resolves to the exit code, and rejects if the task throws. */
function runWorker(task, args) {
  const worker = new Worker(new URL(import.meta.url), { workerData: { source: String(task), args } });
  const exited = new Promise((resolve, reject) => worker.on('exit', resolve).on('error', reject));
  return { worker, exited };
}

const { source, args } = isMainThread ? JSON.parse(process.argv[2]) : workerData;
// `workersOnly` keeps the addon out of the main thread, so that a worker is the first to load it.
const virtstream = isMainThread && args.workersOnly ? undefined : await import('virtstream');
const result = await runInThisContext(`(${source})`)({
  ...data,
  args,
  virtstream,
  fs,
  parentPort,
  runWorker,
});
if (isMainThread && result !== undefined) fs.writeSync(RESULT_FD, JSON.stringify(result));
