import { whileBusy } from '../connection/busy.js';
import type { Job } from './job.js';

/** The flag that lets a resize make a volume smaller. */
export const RESIZE_SHRINK = 4;

/**
 * Makes a file volume `size` bytes long, keeping all before that. Resolves to false where the daemon
 * or the pool cannot.
 *
 * virStorageVolResize will not do: it refuses to go below the allocation, and resizes the guest's view
 * of a qcow2 file. But the daemon truncates a file at the end of every hole that it is sent.
 */
export async function setSize(job: Job, size: number): Promise<boolean> {
  if (size === 0) return empty(job);
  const link = await job.open({ upload: true, offset: size - 1, length: 0, sparse: true });
  job.atRisk = true;
  if (job.hasSparseStreams) await link.call('virStreamSendHole', { length: 1 });
  await link.call('virStreamFinish', {});
  job.atRisk = false;
  if (job.session.stallsOnHoles) await job.drop(link);
  else job.release(link);
  return (await job.size()) === size;
}

/** A hole cannot end at 0. But a wipe frees every block of a sparse file, and then a resize can. */
async function empty(job: Job): Promise<boolean> {
  if (!(await setSize(job, 1)) || !(await setSize(job, 1 << 20))) return false;
  const { volume, scope } = job;
  const pool = await job.call('virStoragePoolLookupByName', { name: volume.pool });
  await whileBusy('pool', scope, () => job.call('virStoragePoolRefresh', { pool })); // it is raw now
  await whileBusy('volume', scope, () => job.call('virStorageVolWipe', { volume }));
  const args = { volume, capacity: 0, flags: RESIZE_SHRINK };
  await whileBusy('volume', scope, () => job.call('virStorageVolResize', args));
  return (await job.size()) === 0;
}
