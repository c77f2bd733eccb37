import { hasCode } from '../../errors.js';
import type { ImageFormat, ImportResult } from '../../index.js';
import { type Flags, transferOptions } from '../flags.js';
import { findPool } from '../lookup.js';
import { openSource } from '../source.js';
import { type Context, hints } from '../verb.js';

/** Puts the library's error into the command's terms. */
function explain(error: unknown): never {
  if (!(error instanceof Error)) throw error;
  if (hasCode(error, 'ERR_VOLUME_EXISTS'))
    error.message += '; choose another name, or write into it with upload';
  if (hasCode(error, 'ERR_BACKING_FILE'))
    error.message = error.message.replace(/allowBacking(?= accepts that$)/, '--allow-backing');
  if (hasCode(error, 'ERR_UNPACK_LIMIT'))
    error.message = error.message.replace('maxUnpackedBytes', '--max-unpacked');
  if ('leftover' in error)
    hints.set(error, `virtstream: a volume '${error.leftover}' may be left in the pool; check whose it is\n`);
  throw error;
}

/** `virtstream import`. */
export async function run(flags: Flags, { connection, control }: Context): Promise<ImportResult> {
  const pool = await findPool(connection, flags.pool ?? '', control);
  const { source } = await openSource(flags.file, undefined);
  const { format, maxUnpacked: maxUnpackedBytes, allowBacking, unpack } = flags;
  const options = { format: format as ImageFormat | undefined, maxUnpackedBytes, allowBacking, unpack };
  return pool.import(flags.vol, source, { ...transferOptions(flags), ...control, ...options }).catch(explain);
}
