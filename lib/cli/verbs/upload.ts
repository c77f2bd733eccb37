import type { TransferResult } from '../../index.js';
import { type Flags, transferOptions, writeOptions } from '../flags.js';
import { findVolume } from '../lookup.js';
import { openSource } from '../source.js';
import type { Context } from '../verb.js';

/** `virtstream upload`. */
export async function run(flags: Flags, { connection, control }: Context): Promise<TransferResult> {
  const volume = await findVolume(connection, flags, control);
  const options = transferOptions(flags);
  const { source, length } = await openSource(flags.file, options.length);
  return volume.upload(source, { ...options, ...control, ...writeOptions(flags), length });
}
