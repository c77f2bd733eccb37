import { createCipheriv } from 'node:crypto';
import { open } from 'node:fs/promises';
import { run } from './process.js';

const CHUNK_SIZE = 4 << 20;

/** Fills a file with incompressible bytes that depend on their position, the same on every run. */
export async function writeDense(path, size) {
  const keystream = createCipheriv('aes-128-ctr', Buffer.alloc(16, 1), Buffer.alloc(16));
  const zeros = Buffer.alloc(CHUNK_SIZE);
  const file = await open(path, 'w');
  try {
    for (let left = size; left > 0; left -= CHUNK_SIZE) {
      await file.writeFile(keystream.update(zeros.subarray(0, left)));
    }
  } finally {
    await file.close();
  }
}

/** Reads a file through, which leaves it in the page cache. */
export async function warm(path) {
  const buffer = Buffer.allocUnsafe(CHUNK_SIZE);
  const file = await open(path);
  try {
    while ((await file.read(buffer, 0, CHUNK_SIZE)).bytesRead > 0);
  } finally {
    await file.close();
  }
}

/** Rejects unless the two files have the same length and bytes. */
export async function assertSame(expected, actual) {
  await run(['cmp', expected, actual]).catch((error) => {
    throw new Error(`wrong output: ${(error.stdout || error.stderr || error.message).trim()}`);
  });
}
