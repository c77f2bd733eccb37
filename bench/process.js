import { spawn } from 'node:child_process';
import { once, setMaxListeners } from 'node:events';
import { text } from 'node:stream/consumers';

// Node parses that file at every start, which is no cost of the program under test.
const { NODE_EXTRA_CA_CERTS: _, ...env } = process.env;

/** Aborting it ends every command that runs, and refuses new ones. */
export const interruption = new AbortController();
setMaxListeners(0, interruption.signal);

/** Runs a command to its end, and returns its output and what it wrote to descriptor 3. Rejects if it fails. */
export async function capture([program, ...words], signal) {
  interruption.signal.throwIfAborted();
  // In a group of its own, so that its children can be ended with it.
  const child = spawn(program, words, { env, detached: true, stdio: ['ignore', 'pipe', 'pipe', 'pipe'] });
  const signals = [interruption.signal, signal].filter(Boolean);
  const kill = () => {
    if (child.pid && child.exitCode === null && child.signalCode === null)
      process.kill(-child.pid, 'SIGKILL');
  };
  for (const each of signals) each.addEventListener('abort', kill);
  try {
    const [[code], stdout, stderr, extra] = await Promise.all([
      once(child, 'close'),
      ...child.stdio.slice(1).map((stream) => text(stream)),
    ]);
    for (const each of signals) each.throwIfAborted();
    if (code !== 0) throw new Error(stderr.trim().split('\n').at(-1) || `${program} ended with ${code}`);
    return { stdout: stdout.trim(), extra };
  } finally {
    for (const each of signals) each.removeEventListener('abort', kill);
  }
}

/** Runs a command to its end and returns what it printed. Rejects unless it exits with 0. */
export async function run(command) {
  return (await capture(command)).stdout;
}
