import { formatBytes } from '../dist/cli/progress.js';

/**
 * What a contender is told to do, as JSON.
 *
 * @typedef {object} Task
 * @property {'upload' | 'download' | 'copy'} direction
 * @property {'file' | 'iterator' | 'stream'} via Our interface. The peers' bytes always pass through the program.
 * @property {string} uri
 * @property {string} pool
 * @property {string} targetUri For a copy.
 * @property {string} targetPool
 * @property {boolean} sparse Whether the peers use sparse streams.
 * @property {boolean} parallel Whether the items move at once.
 * @property {{ volume: string, file: string, size: number, target: string }[]} items
 */

const [MiB, GiB, TiB] = [2 ** 20, 2 ** 30, 2 ** 40];

const sizeName = (bytes) => formatBytes(bytes).replace('.0 ', ' ');

const DEFAULTS = {
  image: 'dense',
  count: 1,
  rounds: 3,
  directions: ['upload', 'download'],
  via: 'file',
  transport: 'default',
  sparse: false,
  parallel: false,
  freshDaemon: false,
};

/** Every case, with its sizes multiplied by `scale`. A case's `weight` is its share of the time budget; 0 is exempt. */
export function listCases(scale) {
  const scaled = (bytes, least = 64 << 10) =>
    Math.max(least, Math.round((bytes * scale) / 2 ** 15) * 2 ** 15);
  const whole = scaled(GiB);
  const half = scaled(GiB / 2);
  const vast = Math.max(GiB, Math.round((TiB * scale) / GiB) * GiB);
  const many = Math.max(2, Math.round(200 * scale));
  const workloads = [
    { id: 'dense', title: '% dense', size: whole, rounds: 5, weight: 10, ceiling: true },
    { id: 'fresh', title: '% dense, fresh daemon', size: half, freshDaemon: true, weight: 10 },
    {
      id: 'vast',
      title: `% with ${sizeName(Math.max(vast / 2 ** 14, 64 * 4096))} of data`,
      size: vast,
      image: 'vast',
      sparse: true,
      weight: 1,
    },
    { id: 'zeros', title: '%, 90% allocated zeros', size: whole, image: 'zeros', sparse: true, weight: 4 },
    {
      id: 'runs',
      title: `${(whole / 2 ** 15).toLocaleString('en')} runs of 4 KiB in %`,
      size: whole,
      image: 'runs',
      sparse: true,
      weight: 8,
    },
    { id: 'ext4', title: '% ext4 image', size: scaled(GiB, 8 * MiB), image: 'ext4', sparse: true, weight: 2 },
    { id: 'many', title: `${many} volumes of %`, size: MiB, count: many, weight: 3 },
    { id: 'parallel', title: '8 of % at once', size: scaled(64 * MiB), count: 8, parallel: true, weight: 3 },
    { id: 'extents', title: '% by extents() or iterable', size: half, via: 'iterator', weight: 3 },
    { id: 'streams', title: '% by Node streams', size: half, via: 'stream', weight: 3 },
    { id: 'hosts', title: '% host to host', size: half, directions: ['copy'], weight: 5 },
    { id: 'tcp', title: '% over TCP', size: half, transport: 'tcp', weight: 4, ceiling: true },
    { id: 'tls', title: '% over TLS', size: half, transport: 'tls', weight: 4 },
    { id: 'start', title: 'Start-up: one byte', size: 1, directions: ['download'], rounds: 11, weight: 0 },
    // Against the peer that was fastest at a tenth of the size, and no other. Last, for its time varies most.
    { id: 'large', title: '% dense', size: 10 * whole, rounds: 1, weight: 22, duelAfter: 'dense' },
  ];
  return workloads.flatMap((workload) => {
    const { id, title, directions, ...rest } = { ...DEFAULTS, ...workload };
    return directions.map((direction) => ({
      ...rest,
      id: `${id}-${direction}`,
      workload: id,
      name: `${title.replace('%', sizeName(rest.size))}, ${direction}`,
      direction,
    }));
  });
}
