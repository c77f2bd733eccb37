import { transferFlags, volumeFlags } from '../flags.js';
import { parseCount } from '../numbers.js';
import { UsageError, type Verb } from '../verb.js';

/** The order in which virsh's `vol-upload` and `vol-download` take bare words. */
const virshOperands = {
  usage: 'VOL FILE|-',
  operands: ['vol', 'file', 'pool', 'offset', 'length'],
  required: ['vol', 'file'],
} as const;

/** Every subcommand. A new one is an entry here and a module beside this one. */
export const verbs: readonly Verb[] = [
  {
    name: 'upload',
    aliases: ['vol-upload'],
    description: 'write a file or standard input into a volume',
    ...virshOperands,
    flags: [
      ...volumeFlags,
      ...transferFlags,
      { syntax: '--truncate', help: 'make the volume end where the source ends' },
    ],
    load: () => import('./upload.js'),
  },
  {
    name: 'download',
    aliases: ['vol-download'],
    description: 'copy a volume to a file or standard output',
    ...virshOperands,
    flags: [
      ...volumeFlags,
      ...transferFlags,
      {
        syntax: '--connections <n>',
        help: 'ranges to fetch at once, 1 to 16',
        parse: (n) => parseCount(n, 16),
      },
      { syntax: '--sync', help: 'flush the file to disk before exiting' },
    ],
    usesStdout: ({ file }) => file === '-' || file === '/dev/stdout',
    check({ file }) {
      if (file === '-' && process.stdout.isTTY) {
        throw new UsageError('refusing to write a disk to a terminal; redirect it or name a file');
      }
    },
    load: () => import('./download.js'),
  },
];
