// Runs a function in another process or thread. It travels as source text, so it sees none of the test's
// variables: its one argument has `args`, `virtstream`, `fs`, `runWorker` and the exports of data.js.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';

const MAIN = fileURLToPath(new URL('./child-main.js', import.meta.url));

/** Resolves once the process has ended by itself, to its status, output and the function's `result`. */
export async function spawnChild(task, args = {}, env = {}) {
  const job = JSON.stringify({ source: String(task), args });
  const child = spawn(process.execPath, ['--expose-gc', MAIN, job], {
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const [[code, signal], stdout, stderr, result] = await Promise.all([
    once(child, 'exit'),
    ...child.stdio.slice(1).map(text),
  ]);
  return { code, signal, stdout, stderr, result: result ? JSON.parse(result) : undefined };
}

/** The function's result. The process must exit with status 0 and print nothing. */
export async function runChild(task, args, env) {
  const { result, ...ending } = await spawnChild(task, args, env);
  expect(ending, ending.stderr).toEqual({ code: 0, signal: null, stdout: '', stderr: '' });
  return result;
}
