import { availableParallelism, cpus, release } from 'node:os';
import { run } from './process.js';

/** The hardware, versions and conditions that the figures belong to. */
export async function describeRun(host, rounds) {
  const processor = `${availableParallelism()} cores of ${cpus()[0]?.model ?? 'an unknown CPU'}`;
  const libvirt = await run(['virsh', '--version']);
  const fileSystem = await run(['findmnt', '--noheadings', '--output=FSTYPE', '--target', host.scratch]);
  return [
    `${processor}, Linux ${release()}, ${fileSystem}, libvirt ${libvirt}, Node ${process.version}`,
    `Medians of ${rounds}, process start included. Unix socket, source in the page cache, target`,
    'empty, dirty pages flushed before each run and not within it. Every output is compared.',
  ].join('\n');
}

function spread(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  const median = (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
  return { median, min: sorted[0], max: sorted.at(-1) };
}

/** One row for each contender at one job. */
function summarize({ job, entries }) {
  const rows = entries.map(({ contender, samples }) => ({
    job,
    contender,
    wall: spread(samples.map((sample) => sample.wall)),
    clientCpu: spread(samples.map((sample) => sample.clientCpu)),
  }));
  const peers = rows.filter((row) => row.contender.peer);
  const bestPeer = Math.min(...peers.map((row) => row.wall.median));
  return rows.map((row) => ({ ...row, speedup: bestPeer / row.wall.median }));
}

const columns = [
  { title: 'Case', left: true, cell: (row) => row.job.name },
  { title: 'Contender', left: true, cell: (row) => row.contender.name },
  { title: 'Wall, s', cell: ({ wall }) => wall.median.toFixed(2) },
  { title: 'Range, s', cell: ({ wall }) => `${wall.min.toFixed(2)}-${wall.max.toFixed(2)}` },
  { title: 'MiB/s', cell: ({ job, wall }) => (job.bytes / 2 ** 20 / wall.median).toFixed(0) },
  { title: 'Client CPU, s', cell: ({ clientCpu }) => clientCpu.median.toFixed(2) },
  { title: 'Speed vs best peer', cell: ({ speedup }) => `${speedup.toFixed(2)}x` },
];

/** The results as a Markdown table that also reads well in a terminal. */
export function formatTable(results) {
  const rows = results.flatMap(summarize);
  const filled = columns.map(({ title, left, cell }) => {
    const cells = rows.map(cell);
    const width = Math.max(title.length, ...cells.map((text) => text.length));
    const pad = (text) => (left ? text.padEnd(width) : text.padStart(width));
    return [pad(title), (left ? '' : ':').padStart(width, '-'), ...cells.map(pad)];
  });
  return filled[0].map((_, line) => `| ${filled.map((cells) => cells[line]).join(' | ')} |`).join('\n');
}
