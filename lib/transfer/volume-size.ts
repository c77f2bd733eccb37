import { hasCode } from '../errors.js';
import type { Job } from './job.js';

/**
 * Makes a file volume `size` bytes long, keeping all before that. Resolves to false where the daemon
 * or the pool cannot.
 *
 * virStorageVolResize will not do: it refuses to go below the allocation, and resizes the guest's view
 * of a qcow2 file. But the daemon truncates a file at the end of every hole that it is sent.
 */
export async function setSize(job: Job, size: number): Promise<boolean> {
  const length = Math.min(size, 1);
  const link = await job.open({ upload: true, offset: size - length, length: 0, sparse: true });
  try {
    if (job.hasSparseStreams) await link.call('virStreamSendHole', { length });
    await link.call('virStreamFinish', {});
  } catch (error) {
    // An empty hole truncates too, and then ends the daemon's writer, which may count as a failure.
    if (length > 0 || !hasCode(error, 'VIR_ERR_RPC', 'VIR_ERR_SYSTEM_ERROR', 'VIR_ERR_INVALID_ARG'))
      throw error;
  }
  if (length === 0 || job.session.stallsOnHoles) await job.drop(link);
  else job.release(link);
  return (await job.stat()).size === size;
}
