import { Semaphore } from '../util/semaphore.js';
import type { Job } from './job.js';

const locks = new Map<string, Semaphore>();

/**
 * Waits until no other upload of this thread works at the volume's end, and keeps it so until the job's
 * scope ends or the result is called. Such an upload truncates the file and takes its size as proof, which is right for one only.
 */
export async function lockTail(job: Job): Promise<() => void> {
  const { peer, uri } = job.session;
  const key = JSON.stringify([peer ?? uri, job.volume.key]);
  const lock = locks.get(key) ?? new Semaphore(1);
  locks.set(key, lock);
  let release: (() => void) | undefined = await lock.acquire(job.scope);
  const unlock = () => {
    if (!release) return;
    release();
    release = undefined;
    if (lock.idle) locks.delete(key);
  };
  job.scope.defer(unlock);
  return unlock;
}
