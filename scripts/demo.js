// Sends a sparse disk image to a private libvirtd, fetches it back, and compares the two.
import { createHash, randomBytes } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { connect } from 'virtstream';
import { startSandbox } from 'virtstream/testing';

const MiB = 2 ** 20;
const SIZE = 1024 * MiB;
const RUN = 16 * MiB;
const STRIDE = 64 * MiB;

const mib = (bytes) => `${Math.round(bytes / MiB)} MiB`;
const print = (label, text) => console.log(`${label.padEnd(10)}${text}`);
const allocated = async (path) => (await stat(path)).blocks * 512;

async function writeImage(path) {
  const file = await open(path, 'w');
  try {
    await file.truncate(SIZE);
    for (let offset = 0; offset < SIZE; offset += STRIDE) await file.write(randomBytes(RUN), 0, RUN, offset);
  } finally {
    await file.close();
  }
}

async function sha256(path) {
  const hash = createHash('sha256');
  for await (const chunk of createReadStream(path, { highWaterMark: MiB })) hash.update(chunk);
  return hash.digest('hex');
}

function printTransfer(label, { bytes, dataBytes, holeBytes, seconds, lane }) {
  const rates = `${mib(bytes / seconds)}/s of image, ${mib(dataBytes / seconds)}/s of data`;
  print(label, `${mib(bytes)} in ${seconds.toFixed(2)} s on the ${lane} lane: ${rates}`);
  print('', `holes saved ${mib(holeBytes)}, ${Math.round((100 * holeBytes) / bytes)}% of the image`);
}

async function roundTrip(conn, sandbox) {
  const original = join(sandbox.dir, 'original.img');
  const copy = join(sandbox.dir, 'copy.img');
  await writeImage(original);
  print('Image', `${mib(SIZE)}, taking ${mib(await allocated(original))} on disk`);

  const pool = await conn.pool(sandbox.pool);
  const volume = await pool.createVolume({ name: 'demo.img', capacity: SIZE });
  printTransfer('Upload', await volume.upload(original));
  printTransfer('Download', await volume.download(copy));
  print('Copy', `${mib((await stat(copy)).size)}, taking ${mib(await allocated(copy))} on disk`);

  const [sent, received] = await Promise.all([sha256(original), sha256(copy)]);
  print('SHA-256', `${sent}  original`);
  print('', `${received}  copy`);
  print('Result', sent === received ? 'the images are identical' : 'THE IMAGES DIFFER');
  if (sent !== received) process.exitCode = 1;
}

const sandbox = await startSandbox();
try {
  print('Daemon', sandbox.uri);
  const conn = await connect(sandbox.uri);
  try {
    await roundTrip(conn, sandbox);
  } finally {
    await conn.close();
  }
} finally {
  await sandbox.stop();
}
print('Clean-up', `the daemon is stopped and ${sandbox.dir} is removed`);
