import { existsSync } from 'node:fs';
import { here, tools } from './tools.js';

/**
 * A client under test. It prints `{ start, end, cpu }` for the time from connecting until closed. One
 * that cannot is timed as a process, less its `idle` command.
 *
 * @typedef {object} Contender
 * @property {string} name
 * @property {'ours' | 'peer' | 'reference'} kind A peer is another project's client.
 * @property {(job: import('./jobs.js').Job) => string[][]} commands They run at once.
 * @property {(job: import('./jobs.js').Job) => boolean} [takes]
 * @property {string[]} [idle] The same program, doing nothing.
 * @property {boolean} [synthetic] It moves the right number of bytes, but not the source's.
 */

/** Distributions build libvirt-python for their own Python, which need not be first in the PATH. */
export const python = existsSync('/usr/bin/python3') ? '/usr/bin/python3' : 'python3';
const bareNode = [process.execPath, '-e', ''];

const ours = (lane) => ({
  name: `virtstream ${lane}`,
  kind: 'ours',
  idle: bareNode,
  takes: (job) => lane === 'library' || job.direct,
  commands: ({ task }) => [[process.execPath, here('clients/virtstream.js'), JSON.stringify(task), lane]],
});

const script = (name, interpreter, file) => ({
  name,
  kind: 'peer',
  commands: ({ task }) => [[interpreter, here(file), JSON.stringify(task)]],
});

function virshCommands({ task, fifo }) {
  const quote = (word) => `'${word.replaceAll("'", `'\\''`)}'`;
  const line = (direction, pool, volume, file) =>
    `vol-${direction} --pool ${[pool, volume, file].map(quote).join(' ')}${task.sparse ? ' --sparse' : ''}`;
  const virsh = (uri, lines) => ['virsh', '-q', '-c', uri, lines.join(';')];
  if (task.direction === 'copy') {
    const [{ volume, target }] = task.items;
    return [
      virsh(task.uri, [line('download', task.pool, volume, fifo)]),
      virsh(task.targetUri, [line('upload', task.targetPool, target, fifo)]),
    ];
  }
  const lines = task.items.map(({ volume, file }) => line(task.direction, task.pool, volume, file));
  return task.parallel ? lines.map((each) => virsh(task.uri, [each])) : [virsh(task.uri, lines)];
}

/** @type {Contender[]} */
export const transferContenders = [
  ours('direct'),
  ours('library'),
  { name: 'virsh', kind: 'peer', idle: ['virsh', '-q', 'echo'], commands: virshCommands },
  script('libvirt-python', python, 'clients/peer.py'),
  script('Sys::Virt', 'perl', 'clients/peer.pl'),
  {
    name: 'ceiling',
    kind: 'reference',
    synthetic: true,
    takes: (job) => job.wire !== undefined,
    commands: ({ wire, task: { direction, pool, items } }) => [
      [tools.ceiling, direction, wire.address, pool, items[0].volume, wire.key, String(items[0].size)],
    ],
  },
];

/** @type {Contender[]} Timed as whole processes. */
export const startContenders = [
  {
    name: 'virtstream command',
    kind: 'ours',
    commands: ({
      task: {
        uri,
        pool,
        items: [{ volume, file }],
      },
    }) => [
      [
        process.execPath,
        here('../dist/cli/main.cjs'),
        '-q',
        '-c',
        uri,
        'vol-download',
        '--pool',
        pool,
        volume,
        file,
      ],
    ],
  },
  { name: 'bare node', kind: 'reference', synthetic: true, commands: () => [bareNode] },
];
