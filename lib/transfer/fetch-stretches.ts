import type { Counts } from '../native/pump.js';
import type { FileTarget, Stretch } from './file-targets.js';
import type { Job } from './job.js';
import { MIN_DOWNLOAD_ZEROS } from './read-range.js';
import { volumeShrank } from './span.js';
import type { Transfer } from './transfer.js';

const MiB = 1 << 20;
const WORTH_SPLITTING = 32 * MiB;
/** The daemon reads each stream in lockstep with its socket, so it takes several to keep it busy. */
const CONNECTIONS = 4;
/** More stretches than connections, so that the work evens out where data lies unevenly. */
const STRETCHES_PER_CONNECTION = 4;

/** Cuts the list's stretches, in place, to about `size`. */
function split(stretches: Stretch[], size: number): void {
  for (const stretch of stretches) {
    if (stretch.end - stretch.begin <= size) continue;
    stretches.push({ begin: stretch.begin + size, end: stretch.end });
    stretch.end = stretch.begin + size;
  }
}

/** Fetches one stretch, and moves its `begin` along as the bytes are stored. */
async function fetchStretch(
  { settings, meter }: Transfer,
  job: Job,
  target: FileTarget,
  stretch: Stretch,
): Promise<void> {
  const { sparse = true, detectZeros } = settings;
  const fill = target.needsZeros;
  const link = await job.open({
    upload: false,
    offset: settings.offset + stretch.begin,
    length: stretch.end - stretch.begin,
    sparse,
    minZeros: sparse && detectZeros && !fill ? MIN_DOWNLOAD_ZEROS : 0,
    position: stretch.begin,
  });
  const { begin } = stretch;
  const count = meter.follower();
  const follow = (counts: Counts) => {
    stretch.begin = begin + counts.data + counts.holes;
    count(counts);
  };
  const plan = { fill, passLastGap: true, pace: meter.pace };
  follow(await link.pump({ link: link.handle }, { file: target.handle, offset: begin }, plan, follow));
  job.release(link);
  if (stretch.begin !== stretch.end) throw volumeShrank(job);
}

/** Fetches what is left of `stretches` into a file, over several connections where that pays. */
export async function fetchStretches(
  transfer: Transfer,
  job: Job,
  target: FileTarget,
  stretches: Stretch[],
): Promise<void> {
  const { connections, maxBytesPerSecond } = transfer.settings;
  const total = stretches.reduce((sum, { begin, end }) => sum + end - begin, 0);
  const count = maxBytesPerSecond ? 1 : (connections ?? (total < WORTH_SPLITTING ? 1 : CONNECTIONS));
  if (count > 1)
    split(stretches, Math.max(1, Math.ceil(total / count / STRETCHES_PER_CONNECTION / MiB)) * MiB);
  const queue = stretches.filter(({ begin, end }) => begin < end);
  const work = async () => {
    for (let stretch = queue.shift(); stretch; stretch = queue.shift())
      await fetchStretch(transfer, job, target, stretch);
  };
  await Promise.all(Array.from({ length: count }, () => work().catch((error) => job.scope.cancel(error))));
  job.scope.throwIfCancelled();
}
