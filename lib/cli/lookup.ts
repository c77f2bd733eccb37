import { hasCode } from '../errors.js';
import type { CallOptions, Connection, Pool, Volume } from '../index.js';
import type { Flags } from './flags.js';

/** Finds a volume as virsh does: by name if a pool is given, and otherwise by key or path. */
export async function findVolume(
  connection: Connection,
  { vol, pool }: Pick<Flags, 'vol' | 'pool'>,
  options?: CallOptions,
): Promise<Volume> {
  if (!pool) {
    return connection.volume(vol, options).catch((error) => {
      if (hasCode(error, 'VIR_ERR_NO_STORAGE_VOL') && !vol.includes('/')) {
        error.message += '; to find a volume by its name, add --pool';
      }
      throw error;
    });
  }

  const parent = await findPool(connection, pool, options);
  try {
    return await parent.volume(vol, options);
  } catch (error) {
    if (!hasCode(error, 'VIR_ERR_NO_STORAGE_VOL')) throw error;
    const volume = await connection.volume(vol, options).catch(() => undefined);
    if (!volume) throw error;
    if (volume.pool !== parent.name) {
      throw new Error(`volume '${vol}' is in pool '${volume.pool}', not in '${parent.name}'`);
    }
    return volume;
  }
}

/** Finds a pool by its name or its UUID. */
export async function findPool(
  connection: Connection,
  nameOrUuid: string,
  options?: CallOptions,
): Promise<Pool> {
  try {
    return await connection.pool(nameOrUuid, options);
  } catch (error) {
    if (!hasCode(error, 'VIR_ERR_NO_STORAGE_POOL')) throw error;
    const pool = (await connection.pools(options)).find(({ uuid }) => uuid === nameOrUuid.toLowerCase());
    if (!pool) throw error;
    return pool;
  }
}
