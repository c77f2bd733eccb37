import { InvalidArgumentError } from 'commander';

const PREFIXES = 'kmgtpe';
const SIZE = /^([+-]?\d+)(?:b|bytes?|([kmgtpe])(ib|b)?)?$/i;
const LARGEST = BigInt(Number.MAX_SAFE_INTEGER);

/** virsh's scaled integers: `10M` and `10MiB` count in 1024s, `10MB` in 1000s, in any case. */
function scaled(text: string): bigint {
  const [, digits, prefix, unit] = SIZE.exec(text) ?? [];
  if (digits === undefined) {
    throw new InvalidArgumentError(`'${text}' is not a size such as 4096, 10M, 10MiB or 10MB.`);
  }
  const base = unit?.toLowerCase() === 'b' ? 1000n : 1024n;
  const power = prefix ? PREFIXES.indexOf(prefix.toLowerCase()) + 1 : 0;
  return BigInt(digits) * base ** BigInt(power);
}

/** Reads a number of bytes. */
export function parseSize(text: string): number {
  const size = scaled(text);
  if (size < 0n || size > LARGEST) {
    throw new InvalidArgumentError(`'${text}' is not between 0 and 8 PiB.`);
  }
  return Number(size);
}

/** Reads an upper bound on bytes. Zero and negative numbers mean no bound, as in virsh. */
export function parseLength(text: string): number {
  const size = scaled(text);
  return size <= 0n || size > LARGEST ? Infinity : Number(size);
}

/** Reads a whole number from 1 to `most`. */
export function parseCount(text: string, most: number): number {
  if (!/^[1-9]\d*$/.test(text) || Number(text) > most) {
    throw new InvalidArgumentError(`'${text}' is not a whole number from 1 to ${most}.`);
  }
  return Number(text);
}
