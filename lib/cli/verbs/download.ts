import type { TransferResult } from '../../index.js';
import { type Flags, transferOptions } from '../flags.js';
import { findVolume } from '../lookup.js';
import { standardOutput } from '../stdio.js';
import type { Context } from '../verb.js';

/** `virtstream download`. */
export async function run(flags: Flags, { connection, control }: Context): Promise<TransferResult> {
  const volume = await findVolume(connection, flags, control);
  const target = flags.file === '-' ? standardOutput() : flags.file;
  const { connections, sync, resume } = flags;
  return volume.download(target, { ...transferOptions(flags), ...control, connections, sync, resume });
}
