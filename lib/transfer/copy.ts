import { TransferError } from '../errors.js';
import * as check from '../util/validate.js';
import { pieceOf } from './chunks.js';
import { Sha256Check } from './digests.js';
import type { Job, Place } from './job.js';
import { localStats } from './local-file.js';
import type { Seekable } from './origin.js';
import { readExtents } from './read-extents.js';
import { ReadRange } from './read-range.js';
import type { Lend } from './span.js';
import { runTransfer, type Transfer } from './transfer.js';
import type { TransferResult } from './types.js';
import { send } from './upload.js';

/** Whether two volumes are one file, perhaps reached through another connection, pool or host. */
async function isSameVolume(a: Job, b: Job): Promise<boolean> {
  const isSameKey = a.volume.key === b.volume.key;
  if (isSameKey && a.session.uri === b.session.uri) return true;
  if (!isSameKey) {
    const [fileA, fileB] = await Promise.all([localStats(a), localStats(b)]);
    if (fileA && fileB) return fileA.dev === fileB.dev && fileA.ino === fileB.ino;
    const size = await a.size();
    if (size === 0 || size !== (await b.size())) return false;
  }
  // libvirt shows no inode. But two files do not have the same times to the nanosecond.
  const [before, other, after] = [await a.changeMark(), await b.changeMark(), await a.changeMark()];
  return other !== '' && (other === before || other === after);
}

function lendVolume(job: Job, offset: number, sparse: boolean): Lend {
  return async (start, length, search, use) => {
    const link = await job.open({ upload: false, offset: offset + start, length, sparse, ...search });
    const result = await use({ link: link.handle });
    await link.pump({ link: link.handle }, { discard: true }); // a comparison stops short of the stream's end
    job.release(link);
    return result;
  };
}

function volumeSource(transfer: Transfer, source: Place, range: ReadRange): Seekable {
  const { offset, length } = range;
  return {
    length,
    async reach(_target, reach) {
      const job = await reach(source);
      await range.measure(job);
      return lendVolume(job, offset, transfer.settings.sparse !== false);
    },
    async checkDigest(wanted) {
      const digest = new Sha256Check(transfer.scope);
      await readExtents(transfer, source, { offset, length }, (extent) => digest.add(pieceOf(extent)));
      digest.expect(wanted);
    },
  };
}

/** `Volume.copyTo()`: an upload whose source is a download, pumped from one link into the other. */
export function copy(source: Place, getTarget: () => Place, options: unknown): Promise<TransferResult> {
  return runTransfer('copy', source, options, async (transfer) => {
    const target = getTarget();
    const { settings } = transfer;
    const { targetOffset = settings.offset } = check.options(options, { targetOffset: check.size });
    const range = new ReadRange(settings, settings);
    await transfer.queue(source.host, target.host);
    await transfer.attempt(async (reach) => {
      const from = await reach(source);
      await range.measure(from);
      if (await isSameVolume(from, await reach(target))) {
        throw new TransferError('ERR_SAME_VOLUME', `cannot copy volume ${source.volume.name} onto itself`);
      }
    });
    settings.offset = targetOffset;
    await send(transfer, target, { seekable: volumeSource(transfer, source, range) });
  });
}
