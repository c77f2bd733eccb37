import { constants } from 'node:fs';
import { type FileHandle, open, stat } from 'node:fs/promises';
import { types } from 'node:util';
import { TransferError } from '../errors.js';
import type { Scope } from '../util/scope.js';
import * as check from '../util/validate.js';
import { isChunks, tooShort } from './chunks.js';
import { Sha256Check } from './digests.js';
import type { Job } from './job.js';
import {
  checkFileDigest,
  isFileHandle,
  openPipe,
  pathOf,
  pathOfHandle,
  refuseVolumeItself,
  sizeOf,
} from './local-file.js';
import type { Settings } from './settings.js';
import { type Lend, lendFile, lendPiece } from './span.js';
import type { Reach } from './transfer.js';
import type { Chunks } from './types.js';

/** An upload's source that can seek, and so be read again for a retry or a check. */
export interface Seekable {
  length: number;
  /** Prepares one attempt to write it to `target`. */
  reach(target: Job, reach: Reach): Promise<Lend>;
  checkDigest(wanted: string): Promise<void>;
  /** Throws if it is no longer what it was at the start. */
  checkUnchanged?(): Promise<void>;
}

/** An upload's source, opened. */
export type Origin = ({ seekable: Seekable } | { chunks: Chunks }) & { close?(): Promise<unknown> };

function prefixLength(size: number, length = size): number {
  if (size < length) throw tooShort(size, length);
  return length;
}

function fromBytes(source: Uint8Array, settings: Settings, scope: Scope): Origin {
  const bytes = source.subarray(0, prefixLength(source.length, settings.length));
  const checkDigest = async (wanted: string) => {
    const digest = new Sha256Check(scope);
    await digest.add(bytes);
    digest.expect(wanted);
  };
  return { seekable: { length: bytes.length, reach: async () => lendPiece(bytes), checkDigest } };
}

/** Reads a file that tells no size, such as a character device, up to `length`. */
async function* readInOrder(handle: FileHandle, length = Infinity): AsyncGenerator<Uint8Array> {
  const buffer = Buffer.allocUnsafeSlow(1 << 20);
  for (let left = length; left > 0; ) {
    const { bytesRead } = await handle.read(buffer, 0, Math.min(left, buffer.length), null);
    if (bytesRead === 0) return;
    left -= bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

async function fromPipe(path: string, scope: Scope): Promise<Origin> {
  const pipe = await openPipe(path, false, scope);
  return { chunks: pipe, close: async () => pipe.destroy() };
}

async function fromHandle(handle: FileHandle, settings: Settings, scope: Scope): Promise<Origin> {
  const before = await handle.stat();
  if (before.isFIFO()) return fromPipe(pathOfHandle(handle), scope);
  if (before.isDirectory()) await handle.read(); // throws EISDIR
  const size = sizeOf(handle, before);
  if (size === 0) return { chunks: readInOrder(handle, settings.length) }; // files in /proc claim to be empty
  const length = prefixLength(size, settings.length);
  const seekable: Seekable = {
    length,
    async reach(target) {
      await refuseVolumeItself(target, before);
      return lendFile(handle, settings.sparse !== false);
    },
    checkDigest: (wanted) => checkFileDigest(handle, length, wanted, scope),
    async checkUnchanged() {
      const now = await handle.stat();
      if (!before.isFile() || (now.size === before.size && now.mtimeMs === before.mtimeMs)) return;
      const how = now.size < before.size ? 'shrank' : 'changed';
      throw new TransferError('ERR_SOURCE_CHANGED', `the source file ${how} while it was read`);
    },
  };
  return { seekable };
}

async function fromPath(path: string, settings: Settings, scope: Scope): Promise<Origin> {
  if ((await stat(path)).isFIFO()) return fromPipe(path, scope);
  const handle = await open(path, constants.O_RDONLY);
  try {
    return { ...(await fromHandle(handle, settings, scope)), close: () => handle.close() };
  } catch (error) {
    await handle.close();
    throw error;
  }
}

/** Opens whatever `upload()` takes. */
export async function openOrigin(source: unknown, settings: Settings, scope: Scope): Promise<Origin> {
  const path = pathOf(source, 'source');
  if (path !== undefined) return fromPath(path, settings, scope);
  if (types.isUint8Array(source)) return fromBytes(check.bytes(source, 'source'), settings, scope);
  if (isFileHandle(source)) return fromHandle(source, settings, scope);
  if (isChunks(source) && !ArrayBuffer.isView(source)) return { chunks: source };
  throw check.wrongType(
    'source',
    'a path, a FileHandle, a Uint8Array or an iterable of bytes or extents',
    source,
  );
}
