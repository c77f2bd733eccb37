import { rm, truncate } from 'node:fs/promises';
import { join } from 'node:path';
import { formatBytes } from '../dist/cli/progress.js';
import { assertSame, warm, writeDense } from './images.js';

/**
 * One transfer that every contender makes. Its functions all run outside the timing.
 *
 * @typedef {object} Job
 * @property {string} name
 * @property {'upload' | 'download'} direction
 * @property {string} volume The volume's name.
 * @property {string} file The local file.
 * @property {number} bytes
 * @property {() => Promise<void>} prepare Caches the source and leaves the target empty.
 * @property {() => Promise<void>} check Rejects unless the target equals the source.
 * @property {() => Promise<void>} discard Frees the target's space.
 */

/** A workload whose image `write(path, size)` makes, moved up and then down. */
function bothWays(label, write) {
  return async ({ host, size }) => {
    const names = { source: `${label}-source`, target: `${label}-target` };
    // One file is both the upload's local source and the download's volume.
    const source = await host.createVolume(names.source, size);
    const uploaded = await host.createVolume(names.target, size);
    const downloaded = join(host.scratch, names.target);
    await write(source, size);

    const job = (direction, rest) => ({
      name: `${formatBytes(size)} ${label}, ${direction}`,
      direction,
      bytes: size,
      ...rest,
    });
    return [
      job('upload', {
        volume: names.target,
        file: source,
        prepare: () => truncate(uploaded, size).then(() => warm(source)),
        check: () => assertSame(source, uploaded),
        discard: () => truncate(uploaded, 0),
      }),
      job('download', {
        volume: names.source,
        file: downloaded,
        prepare: () => warm(source),
        check: () => assertSame(source, downloaded),
        discard: () => rm(downloaded),
      }),
    ];
  };
}

/** @type {((setup: { host: import('./host.js').Host, size: number }) => Promise<Job[]>)[]} */
export const workloads = [bothWays('dense', writeDense)];
