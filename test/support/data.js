// Test data. Free of vitest, so that child processes and workers can use it too.
import { closeSync, ftruncateSync, openSync, statSync, writeSync } from 'node:fs';

export const KiB = 2 ** 10;
export const MiB = 2 ** 20;
export const GiB = 2 ** 30;
export const TiB = 2 ** 40;

/** The bytes that belong at `offset`. None is zero, and each `salt` gives different ones. */
export function pattern(offset, length, salt = 0) {
  const skip = offset % 4;
  const first = (offset - skip) / 4;
  const words = new Uint32Array(Math.ceil((skip + length) / 4));
  for (let i = 0; i < words.length; i++) {
    const index = first + i;
    const mixed = Math.imul(index ^ Math.imul((index / 2 ** 32) | (salt << 8), 0x85ebca6b), 0x9e3779b1);
    words[i] = Math.imul(mixed ^ (mixed >>> 15), 0xc2b2ae35) | 0x01010101;
  }
  return Buffer.from(words.buffer, skip, length);
}

/** An image: `size` bytes, with the pattern in each `[offset, length]` run and holes elsewhere. */
export const sparse = (size, runs = [], salt = 0) => ({ size, runs, salt });

/** An image without holes. */
export const dense = (size, salt = 0) => sparse(size, size > 0 ? [[0, size]] : [], salt);

/** How many of an image's bytes are data. */
export const dataSize = (image) => image.runs.reduce((sum, [, length]) => sum + length, 0);

/** A small image's contents, holes as zeros. */
export function bytesOf({ size, runs, salt }) {
  const bytes = Buffer.alloc(size);
  for (const [offset, length] of runs) bytes.set(pattern(offset, length, salt), offset);
  return bytes;
}

/** An image as contiguous extents, with data in pieces of at most `chunk` bytes. */
export function* extentsOf({ size, runs, salt }, chunk = MiB) {
  let at = 0;
  for (const [start, length] of [...runs, [size, 0]]) {
    if (start > at) yield { kind: 'hole', offset: at, length: start - at };
    const end = start + length;
    for (let offset = start; offset < end; offset += chunk) {
      yield { kind: 'data', offset, data: pattern(offset, Math.min(chunk, end - offset), salt) };
    }
    at = end;
  }
}

/** Replaces the contents of the file at `path` with an image, and returns the path. */
export function writeImage(path, image) {
  const fd = openSync(path, 'w');
  try {
    ftruncateSync(fd, image.size);
    for (const { kind, data, offset } of extentsOf(image)) {
      if (kind === 'data') writeSync(fd, data, 0, data.length, offset);
    }
  } finally {
    closeSync(fd);
  }
  return path;
}

/** `bytes` in views of at most `size` bytes. */
export function* chunksOf(bytes, size) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

/** What a file that held `before` holds once `bytes` are written at `offset`. */
export function pwrite(before, bytes, offset = 0, { truncate = false } = {}) {
  const end = offset + bytes.length;
  const after = Buffer.alloc(truncate ? end : Math.max(before.length, bytes.length > 0 ? end : 0));
  before.copy(after);
  bytes.copy(after, offset);
  return after;
}

/** The disk space that a file takes. */
export const allocated = (path) => statSync(path).blocks * 512;
