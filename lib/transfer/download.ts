import { constants } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { addon } from '../native/link.js';
import * as check from '../util/validate.js';
import { pieceOf } from './chunks.js';
import { Sha256Check, SparseDigest } from './digests.js';
import { fetchStretches } from './fetch-stretches.js';
import { type FileTarget, followLinks, inPlace, PartialFile, type Stretch } from './file-targets.js';
import type { Place } from './job.js';
import { checkFileDigest, isFileHandle, openPipe, pathOf, pathOfHandle } from './local-file.js';
import {
  handleOutlet,
  isNodeWritable,
  isWebWritable,
  nodeOutlet,
  type Outlet,
  webOutlet,
} from './outlets.js';
import { bytesOf, readExtents } from './read-extents.js';
import { ReadRange } from './read-range.js';
import { ResumableFile } from './resumable-file.js';
import { compare, lendFile } from './span.js';
import { runTransfer, type Transfer } from './transfer.js';
import type { TransferResult } from './types.js';

type Target = FileTarget | Outlet;

async function pipeOutlet(path: string, { scope }: Transfer): Promise<Outlet> {
  const pipe = await openPipe(path, true, scope);
  const outlet = nodeOutlet(pipe, false, scope);
  return { ...outlet, end: () => outlet.end().then(() => pipe.destroy()), fail: () => pipe.destroy() };
}

async function handleTarget(
  handle: FileHandle,
  transfer: Transfer,
  close: () => Promise<void>,
): Promise<Target> {
  const stats = await handle.stat();
  if (stats.isFIFO()) return pipeOutlet(pathOfHandle(handle), transfer);
  const seekable = (stats.isFile() || stats.isBlockDevice()) && !addon().inspectFile(handle.fd).appends;
  return seekable
    ? inPlace(handle, stats, close)
    : handleOutlet(handle, transfer.settings.sync ?? false, close);
}

function refuseResume({ settings }: Transfer): void {
  if (settings.resume) throw check.wrongValue('resume', 'needs the path of a regular file as the target');
}

async function pathTarget(given: string, transfer: Transfer): Promise<Target> {
  const { path, stats } = await followLinks(given);
  if (!stats || stats.isFile()) {
    return transfer.settings.resume
      ? ResumableFile.open(path, stats, transfer.meter)
      : PartialFile.create(path, stats);
  }
  refuseResume(transfer);
  if (stats.isFIFO()) return pipeOutlet(path, transfer);
  const handle = await open(path, constants.O_WRONLY);
  return handleTarget(handle, transfer, () => handle.close());
}

async function openTarget(target: unknown, transfer: Transfer): Promise<Target> {
  const path = pathOf(target, 'target');
  if (path !== undefined) return pathTarget(path, transfer);
  refuseResume(transfer);
  if (isFileHandle(target)) return handleTarget(target, transfer, async () => {});
  const own = transfer.settings.end ?? true;
  if (isWebWritable(target)) return webOutlet(target, own, transfer.scope);
  if (isNodeWritable(target)) return nodeOutlet(target, own && !isStandardStream(target), transfer.scope);
  throw check.wrongType('target', 'a path, a FileHandle or a writable stream', target);
}

function isStandardStream(stream: unknown): boolean {
  return stream === process.stdout || stream === process.stderr;
}

async function intoFile(transfer: Transfer, place: Place, target: FileTarget): Promise<void> {
  const { settings, scope } = transfer;
  const range = new ReadRange(settings, settings);
  // The caller's descriptor may be for writing only.
  const reading = async (use: (handle: FileHandle) => Promise<void>) => {
    const handle = await open(pathOfHandle(target.handle), 'r');
    await use(handle).finally(() => handle.close());
  };
  let stretches: Stretch[] | undefined;
  await transfer.attempt(async (reach) => {
    const job = await reach(place);
    await range.measure(job);
    const { offset, length } = range;
    transfer.meter.total = length;
    stretches ??= await target.prepare(job, range);
    await fetchStretches(transfer, job, target, stretches);
    if (!settings.verify) return;
    await reading((file) =>
      compare(job, { offset, start: 0, length }, lendFile(file, true), transfer.meter.pace),
    );
  });
  const { sha256 } = settings;
  if (sha256) await reading((file) => checkFileDigest(file, range.length, sha256, scope));
  scope.throwIfCancelled();
  await target.commit(settings.sync ?? false);
}

async function intoOutlet(transfer: Transfer, place: Place, outlet: Outlet): Promise<void> {
  const { settings, scope } = transfer;
  const sha256 = settings.sha256 ? new Sha256Check(scope) : undefined;
  const delivered = settings.verify ? new SparseDigest(scope) : undefined;
  await readExtents(transfer, place, { ...settings, detectZeros: false, counted: true }, async (extent) => {
    await sha256?.add(pieceOf(extent));
    await delivered?.add(pieceOf(extent));
    for await (const bytes of bytesOf(extent)) {
      scope.throwIfCancelled();
      await outlet.write(bytes);
    }
  });
  if (settings.sha256) sha256?.expect(settings.sha256);
  if (delivered) {
    const stored = new SparseDigest(scope);
    await readExtents(transfer, place, settings, (extent) => stored.add(pieceOf(extent)));
    delivered.expect(stored);
  }
  await scope.race(outlet.end());
}

/** `Volume.download()`. */
export function download(place: Place, given: unknown, options: unknown): Promise<TransferResult> {
  return runTransfer('download', place, options, async (transfer) => {
    // A stream is watched from the start, for it may fail in the queue. A file is not touched before its turn.
    const isStream = isNodeWritable(given) || isWebWritable(given);
    let target = isStream ? await openTarget(given, transfer) : undefined;
    try {
      await transfer.queue(place.host);
      target ??= await openTarget(given, transfer);
      await ('handle' in target ? intoFile(transfer, place, target) : intoOutlet(transfer, place, target));
    } catch (error) {
      await target?.fail(error);
      throw error;
    }
  });
}
