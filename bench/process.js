import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

/** Runs a command to its end and returns what it printed. Rejects unless it exits with 0. */
export async function run([program, ...words]) {
  const { stdout } = await promisify(execFile)(program, words);
  return stdout.trim();
}
