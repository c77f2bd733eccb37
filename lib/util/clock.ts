/** Node runs a timer that is set for longer at once. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Milliseconds on a steady clock. The first use of `performance` would cost a start several of them. */
export function now(): number {
  return process.uptime() * 1000;
}
