import type { Readable, Writable } from 'node:stream';
import { hasCode, TransferError } from '../errors.js';
import { ignore, type Scope } from '../util/scope.js';

/** The ways in which a source can be packed. */
export type Packing = 'gzip' | 'xz' | 'zstd';

/** How many bytes `packingOf` needs. */
export const MAGIC_LENGTH = 6;

const MEMORY_MIB = 256;
const COMMANDS = {
  xz: { package: 'xz-utils', args: ['-dc', '--format=xz', `--memlimit-decompress=${MEMORY_MIB}MiB`] },
  zstd: { package: 'zstd', args: ['-dcq', `--memory=${MEMORY_MIB}MiB`] },
};

/** Tells a packed source by its magic. A zstd file may begin with a skippable frame. */
export function packingOf(head: Buffer): Packing | undefined {
  const hex = head.toString('hex', 0, MAGIC_LENGTH);
  if (hex.startsWith('1f8b08')) return 'gzip';
  if (hex === 'fd377a585a00') return 'xz';
  return /^(28b52ffd|5.2a4d18)/.test(hex) ? 'zstd' : undefined;
}

/** A running decompressor. */
export interface Decoder {
  /** Resolves when `bytes` is free again. */
  write(bytes: Uint8Array): Promise<void>;
  end(): void;
  output: Readable;
  /** Once the output has ended, throws unless all was well. */
  check(): Promise<void>;
  /** Ends it, and resolves when nothing of it is left. */
  close(): Promise<void>;
}

function corrupt(packing: Packing, why: string): TransferError {
  return new TransferError('ERR_UNPACK_FAILED', `cannot unpack the ${packing} source: ${why}`);
}

/** A decoder that fails says so on its output's side, so a failed write is not reported. */
function writeTo(input: Writable, bytes: Uint8Array): Promise<void> {
  return new Promise((resolve) => input.write(bytes, () => resolve()));
}

function startZlib(): Decoder {
  const gunzip = process.getBuiltinModule('node:zlib').createGunzip({ chunkSize: 256 * 1024 });
  gunzip.on('error', ignore);
  let written = 0;
  return {
    async write(bytes) {
      if (gunzip.bytesWritten === written) await writeTo(gunzip, bytes);
      written += bytes.length;
      // zlib takes a zero after a member for padding, and would drop all that follows without a word.
      const unread = bytes.subarray(Math.max(0, bytes.length - (written - gunzip.bytesWritten)));
      if (!gunzip.errored && unread.some((byte) => byte !== 0))
        throw corrupt('gzip', 'other data follows its end');
    },
    end: () => void gunzip.end(),
    output: gunzip,
    check: async () => {},
    close: async () => void gunzip.destroy(),
  };
}

async function startCommand(name: 'xz' | 'zstd'): Promise<Decoder> {
  const child = process.getBuiltinModule('node:child_process').spawn(name, COMMANDS[name].args, {
    env: { ...process.env, XZ_OPT: undefined, XZ_DEFAULTS: undefined, LC_ALL: 'C' },
    // Ctrl-C must cancel the import, not break its unpacking. If this process dies, the closed pipes end the child.
    detached: true,
  });
  await new Promise((resolve, reject) => child.on('spawn', resolve).on('error', reject)).catch((cause) => {
    if (!hasCode(cause, 'ENOENT')) throw cause;
    const message = `unpacking this source needs the ${name} command: install the package ${COMMANDS[name].package}`;
    throw new TransferError('ERR_UNPACKER_MISSING', message, { cause });
  });
  const closed = new Promise((resolve) => child.on('close', resolve));
  let complaint = '';
  child.stderr.on('data', (text) => (complaint = `${complaint}${text}`.slice(0, 1000)));
  const pipes = [child.stdin, child.stdout, child.stderr];
  for (const pipe of pipes) pipe.on('error', ignore);
  return {
    write: (bytes) => writeTo(child.stdin, bytes),
    end: () => void child.stdin.end(),
    output: child.stdout,
    async check() {
      await closed;
      if (child.exitCode === 0) return;
      const why = complaint.trim().replace(/\s+/g, ' ');
      throw corrupt(name, why || `${name} ended with ${child.signalCode ?? `status ${child.exitCode}`}`);
    },
    async close() {
      child.kill('SIGKILL');
      for (const pipe of pipes) pipe.destroy();
      await closed;
    },
  };
}

/** Starts a decompressor, which the caller must close. */
export async function startDecoder(packing: Packing): Promise<Decoder> {
  return packing === 'gzip' ? startZlib() : startCommand(packing);
}

/** The unpacked bytes of `packed`. They end only when all of it has been read and found whole. */
export async function* unpack(
  packed: AsyncIterable<Uint8Array>,
  decoder: Decoder,
  limit: number,
  scope: Scope,
): AsyncGenerator<Uint8Array> {
  // The source's own failure must win over the truncation that it causes.
  const fed = (async () => {
    for await (const bytes of packed) await scope.race(decoder.write(bytes));
    decoder.end();
  })().catch((error) => scope.cancel(error));

  const output = decoder.output[Symbol.asyncIterator]();
  const read = () =>
    output
      .next()
      .catch((error) =>
        Promise.reject(
          hasCode(error, 'Z_BUF_ERROR', 'Z_DATA_ERROR') ? corrupt('gzip', error.message) : error,
        ),
      );
  for (let total = 0; ; ) {
    const { done, value } = await scope.race(read());
    if (done) break;
    total += value.length;
    if (total > limit)
      throw new TransferError(
        'ERR_UNPACK_LIMIT',
        `the source unpacks to more than ${limit} bytes (maxUnpackedBytes)`,
      );
    yield value;
  }
  await scope.race(decoder.check());
  await fed;
  scope.throwIfCancelled();
}
