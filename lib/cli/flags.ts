import type { Lane } from '../index.js';
import { parseLength, parseSize } from './numbers.js';

/** One option of the command line. */
export interface Flag {
  syntax: string;
  help: string;
  parse?: (text: string) => unknown;
  choices?: readonly string[];
}

/** The parsed command line. A flag that was not given is left to the library's default. */
export interface Flags {
  connect?: string;
  quiet?: boolean;
  json?: boolean;
  vol: string;
  file: string;
  pool?: string;
  offset?: number;
  /** Infinity for "all of it". */
  length?: number;
  sparse?: boolean;
  detectZeros?: boolean;
  lane?: Lane | 'auto';
  connections?: number;
  truncate?: boolean;
  sync?: boolean;
}

/** Flags of every verb, accepted before or after it. */
export const globalFlags: readonly Flag[] = [
  { syntax: '-c, --connect <uri>', help: 'libvirt URI (default: $LIBVIRT_DEFAULT_URI)' },
  { syntax: '-q, --quiet', help: 'show no progress and no summary' },
  { syntax: '--json', help: 'print the result as one line of JSON' },
];

/** Flags that name a volume, a local file and a range, spelled as in virsh. */
export const volumeFlags: readonly Flag[] = [
  { syntax: '--vol <vol>', help: "the volume's path or key, or its name with --pool" },
  { syntax: '--file <file>', help: 'the local file, or - for a pipe' },
  { syntax: '--pool <pool>', help: "the volume's pool" },
  { syntax: '--offset <size>', help: 'where to start in the volume', parse: parseSize },
  { syntax: '--length <size>', help: 'move at most this much (0 or less: all)', parse: parseLength },
];

/** Flags that choose how the bytes travel, in either direction. */
export const transferFlags: readonly Flag[] = [
  { syntax: '--sparse', help: 'keep holes (the default)' },
  { syntax: '--no-sparse', help: 'move holes as zeros' },
  { syntax: '--detect-zeros', help: 'turn runs of zeros into holes (default for uploads)' },
  { syntax: '--no-detect-zeros', help: 'keep runs of zeros as data (default for downloads)' },
  { syntax: '--lane <lane>', help: 'how to reach the daemon', choices: ['auto', 'direct', 'library'] },
];

/** The library options that `volumeFlags` and `transferFlags` stand for. */
export function transferOptions({ offset, length, sparse, detectZeros, lane }: Flags) {
  return {
    offset,
    length: length === Infinity ? undefined : length,
    sparse,
    detectZeros,
    lane,
  };
}
