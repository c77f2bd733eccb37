// Takes a buffer away while a stream waits on a stopped daemon, and prints how the calls ended.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'virtstream';

const [uri, pid, lane, path, source] = process.argv.slice(2);
const conn = await connect(uri);
const vol = await conn.volume(path);
const stream = await (source ? vol.openUpload({ lane }) : vol.openDownload({ lane }));
// Large enough to have its own mapping, so that touching it after it is freed faults.
const bytes = source ? new Uint8Array(readFileSync(source)) : new Uint8Array(64 * 2 ** 20);

process.kill(Number(pid), 'SIGSTOP');
const calls = Promise.allSettled(
  source ? [stream.send(bytes)] : Array.from({ length: 100 }, () => stream.recv(bytes)),
);
// Nothing shows when the native thread has the buffer, or when V8's has freed it.
await sleep(100);
structuredClone(bytes.buffer, { transfer: [bytes.buffer] });
globalThis.gc();
await sleep(100);
process.kill(Number(pid), 'SIGCONT');

const outcomes = (await calls).map(({ reason }) => (reason ? reason.code : 'done'));
await (source && outcomes[0] === 'done' ? stream.finish() : stream.abort());
await conn.close();
console.log(JSON.stringify(outcomes));
