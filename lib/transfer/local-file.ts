import { close, constants, open as openFd, type Stats } from 'node:fs';
import { type FileHandle, stat } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { isLocal } from '../connection/route.js';
import { hasCode, TransferError } from '../errors.js';
import { addon } from '../native/link.js';
import { ignore, type Scope } from '../util/scope.js';
import * as check from '../util/validate.js';
import { Sha256Check } from './digests.js';
import type { Job } from './job.js';

/** The path that `value` is, if it is one. */
export function pathOf(value: unknown, name: string): string | undefined {
  if (value instanceof URL) return fileURLToPath(value);
  return typeof value === 'string' ? check.text(value, name) : undefined;
}

/** Node does not export the class. */
export function isFileHandle(value: unknown): value is FileHandle {
  return (
    typeof value === 'object' && value !== null && 'fd' in value && 'datasync' in value && 'stat' in value
  );
}

/** A path by which an open file can be opened again, with other flags. */
export function pathOfHandle(handle: FileHandle): string {
  return `/proc/self/fd/${handle.fd}`;
}

/** The size of a file or a block device. */
export function sizeOf(handle: FileHandle, stats: Stats): number {
  return stats.isBlockDevice() ? addon().inspectFile(handle.fd).deviceSize : stats.size;
}

/** A pipe as a stream on the event loop. In Node's thread pool, a wait for its other end could not be cancelled. */
export async function openPipe(path: string, writable: boolean, scope: Scope): Promise<Socket> {
  const { Socket } = await import('node:net');
  const flags = (writable ? constants.O_WRONLY : constants.O_RDONLY) | constants.O_NONBLOCK;
  for (;;) {
    const fd = await promisify(openFd)(path, flags).catch((error) => {
      if (!hasCode(error, 'ENXIO')) throw error; // it has no reader yet
    });
    if (fd === undefined) {
      await scope.sleep(20);
      continue;
    }
    try {
      return new Socket({ fd, readable: !writable, writable }).on('error', ignore);
    } catch (error) {
      close(fd, ignore);
      throw error;
    }
  }
}

/** The volume's own file, if its daemon runs on this machine and the file can be seen from here. */
export async function localStats({ session: { peer }, volume }: Job): Promise<Stats | undefined> {
  return isLocal(peer) ? stat(volume.key).catch(() => undefined) : undefined;
}

/** Refuses a local file that is the volume itself: the transfer would destroy it. */
export async function refuseVolumeItself(job: Job, file: Stats): Promise<void> {
  const volume = await localStats(job);
  if (volume?.dev === file.dev && volume.ino === file.ino) {
    throw new TransferError('ERR_SAME_VOLUME', `the file is volume ${job.volume.name} itself`);
  }
}

/** Checks the SHA-256 of a file's first `length` bytes. */
export async function checkFileDigest(
  handle: FileHandle,
  length: number,
  wanted: string,
  scope: Scope,
): Promise<void> {
  const digest = new Sha256Check(scope);
  const buffer = Buffer.allocUnsafeSlow(1 << 20);
  for (let done = 0; done < length; ) {
    scope.throwIfCancelled();
    const { bytesRead } = await handle.read(buffer, 0, Math.min(buffer.length, length - done), done);
    if (bytesRead === 0) break;
    await digest.add(buffer.subarray(0, bytesRead));
    done += bytesRead;
  }
  digest.expect(wanted);
}
