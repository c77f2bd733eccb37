/** Milliseconds on a steady clock. The first use of `performance` would cost a start several of them. */
export function now(): number {
  return process.uptime() * 1000;
}
