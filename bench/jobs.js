import { existsSync } from 'node:fs';
import { rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { IMAGES } from './images.js';
import { run } from './process.js';
import { sum } from './statistics.js';
import { tools } from './tools.js';

/** @typedef {Awaited<ReturnType<typeof prepareJob>>} Job A case that is ready to run. Its functions are not timed. */

const allocation = async (file) => (await stat(file)).blocks * 512;

/** The paths of a case's source files. Cases with the same shape share them. */
export function sourcesOf({ image, size, count }, scratch) {
  return Array.from({ length: count }, (_, seed) => join(scratch, `${image}-${size}-${seed}`));
}

async function writeSources(spec, scratch) {
  const files = sourcesOf(spec, scratch);
  for (const [seed, file] of files.entries()) {
    if (!existsSync(file)) await IMAGES[spec.image](file, { size: spec.size, seed });
  }
  // Or their writeback would fall into someone's turn.
  await run(['sync', ...files]);
  return files;
}

/** Makes a case's source files and volumes. */
export async function prepareJob(spec, site) {
  const { other, scratch } = site;
  const host = spec.freshDaemon ? site.fresh : site.host;
  const { direction, transport, size, via, sparse, parallel } = spec;
  const sources = await writeSources(spec, scratch);
  const items = sources.map((source, index) => ({
    volume: `${host.prefix}${spec.id}-${index}`,
    target: `${other.prefix}${spec.id}-${index}-target`,
    file: direction === 'upload' ? source : join(scratch, `output-${index}`),
    size,
  }));
  const receiver = { upload: host, copy: other }[direction];
  const outputs = items.map((item) => ({ name: direction === 'copy' ? item.target : item.volume, size }));
  if (direction !== 'upload') {
    await host.add(items.map(({ volume }, index) => ({ name: volume, size, file: sources[index] })));
  }
  await receiver?.add(outputs);
  const fifo = join(scratch, 'fifo');
  if (!existsSync(fifo)) await run(['mkfifo', fifo]);

  const ends = {
    uri: host.uris[transport],
    pool: host.pool,
    targetUri: other.uris.default,
    targetPool: other.pool,
  };
  return {
    /** @type {import('./workloads.js').Task} */
    task: { direction, via, sparse, parallel, items, ...ends },
    fifo,
    dataBytes: sum(await Promise.all(sources.map(allocation))),
    daemons: () => [...new Set([...host.pids, ...(receiver?.pids ?? [])])],
    direct: host.hasDirectLane(transport),
    wire: spec.ceiling ? host.wire?.(transport, items[0].volume) : undefined,

    beforeTurn: async () => spec.freshDaemon && host.restart(),

    /** Reads the sources' data, which leaves it in the page cache. */
    warm: () => run([tools.same, ...sources.flatMap((file) => [file, file])]),

    /** Rejects unless every output equals its source. Resolves to the space that they take. */
    async check({ synthetic }) {
      if (synthetic && !receiver) return undefined;
      let allocated = 0;
      for (const [index, source] of sources.entries()) {
        const output = receiver ? await receiver.contents(outputs[index].name) : items[index].file;
        if (!synthetic) await run([tools.same, source, output]);
        allocated += await allocation(output);
      }
      if (synthetic && allocated < size) throw new Error(`only ${allocated} bytes arrived`);
      return allocated;
    },

    /** Drops the outputs, as a rule before the kernel has begun to write them back. */
    async discard() {
      if (receiver) await receiver.empty(outputs);
      else await Promise.all(items.map(({ file }) => rm(file, { force: true })));
    },
  };
}
