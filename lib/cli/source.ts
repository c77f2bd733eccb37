import { createReadStream } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { CHUNK_SIZE, standardInput } from './stdio.js';

/** What to upload, and the `length` option that goes with it. */
export interface Source {
  source: string | AsyncIterable<Uint8Array>;
  length?: number;
}

/**
 * The first `limit` bytes of a file or of `-`, or all of it if it is shorter. The library's `length`
 * is exact where virsh's is an upper bound, so it is passed on only when the source is known to
 * have that much.
 */
export async function openSource(file: string, limit: number | undefined): Promise<Source> {
  if (limit === undefined) return { source: file === '-' ? standardInput() : file };
  if (file === '-') return { source: take(standardInput(), limit) };

  const stats = await stat(file);
  if (stats.isFile() || stats.isBlockDevice()) {
    return { source: file, length: (await holds(file, limit)) ? limit : undefined };
  }
  return { source: take(readLazily(file), limit) };
}

// Asks by reading, because stat gives no size for a block device.
async function holds(file: string, length: number): Promise<boolean> {
  const handle = await open(file);
  try {
    const { bytesRead } = await handle.read(Buffer.alloc(1), 0, 1, length - 1);
    return bytesRead === 1;
  } finally {
    await handle.close();
  }
}

// Opened at the first read, so that a failure to open has a reader to reach.
async function* readLazily(file: string): AsyncIterable<Uint8Array> {
  yield* createReadStream(file, { highWaterMark: CHUNK_SIZE });
}

async function* take(chunks: AsyncIterable<Uint8Array>, limit: number): AsyncIterable<Uint8Array> {
  let left = limit;
  for await (const chunk of chunks) {
    yield chunk.subarray(0, left);
    left -= chunk.length;
    if (left <= 0) return;
  }
}
