import { isatty } from 'node:tty';
import { connect } from '../index.js';
import type { Flags } from './flags.js';
import { resumeHint } from './resume-hint.js';
import { writeTo } from './stdio.js';
import { hints, type Verb } from './verb.js';

/** Connects, runs one verb under a progress bar and prints its result. */
export async function runVerb(verb: Verb, flags: Flags, signal: AbortSignal): Promise<void> {
  const { VIRSH_DEFAULT_CONNECT_URI, LIBVIRT_DEFAULT_URI, TERM } = process.env;
  const uri = flags.connect || VIRSH_DEFAULT_CONNECT_URI || LIBVIRT_DEFAULT_URI || undefined;
  const watched = !flags.quiet && isatty(2) && TERM !== 'dumb';

  const [connection, { run }, display] = await Promise.all([
    connect(uri, { signal }),
    verb.load(),
    watched ? import('./progress.js') : undefined,
  ]);
  const bar = display && new display.ProgressBar(process.stderr);

  try {
    signal.throwIfAborted();
    const control = { signal, onProgress: bar?.update };
    const result = await run(flags, { connection, control });
    bar?.finish(result);
    if (result.restarted) process.stderr.write(`virtstream: started over: ${result.restarted}\n`);
    if (flags.json) {
      const output = verb.usesStdout?.(flags) ? process.stderr : process.stdout;
      await writeTo(output, `${JSON.stringify(result)}\n`);
    }
  } catch (error) {
    const words = verb.goOn?.(process.argv.slice(2), flags, error);
    if (words) hints.set(error as object, resumeHint(words));
    throw error;
  } finally {
    bar?.clear();
    await connection.close();
  }
}
