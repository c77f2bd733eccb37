import { connect, type TransferResult } from '../../index.js';
import { type Flags, transferOptions, writeOptions } from '../flags.js';
import { findVolume } from '../lookup.js';
import type { Context } from '../verb.js';

/** `virtstream copy`. */
export async function run(flags: Flags, { connection, control }: Context): Promise<TransferResult> {
  const { signal } = control;
  const source = await findVolume(connection, flags, control);
  const other = flags.to ? await connect(flags.to, { signal }) : connection;
  try {
    // A bare name is looked for in a pool of the source's name.
    const pool = flags.toPool ?? (flags.toVol.includes('/') ? undefined : source.pool);
    const target = await findVolume(other, { vol: flags.toVol, pool }, control);
    const options = { ...transferOptions(flags), ...writeOptions(flags), targetOffset: flags.toOffset };
    return await source.copyTo(target, { ...options, ...control });
  } finally {
    await other.close();
  }
}
