import type { Connection, Volume } from '../index.js';
import type { Flags } from './flags.js';

/** Finds a volume as virsh does: by name if a pool is given, and otherwise by key or path. */
export async function findVolume(
  connection: Connection,
  { vol, pool }: Pick<Flags, 'vol' | 'pool'>,
): Promise<Volume> {
  if (!pool) {
    return connection.volume(vol).catch((error) => {
      if (isNoSuchVolume(error) && !vol.includes('/')) {
        error.message += '; to find a volume by its name, add --pool';
      }
      throw error;
    });
  }

  const parent = await connection.pool(pool);
  try {
    return await parent.volume(vol);
  } catch (error) {
    if (!isNoSuchVolume(error)) throw error;
    const volume = await connection.volume(vol).catch(() => undefined);
    if (!volume) throw error;
    if (volume.pool !== parent.name) {
      throw new Error(`volume '${vol}' is in pool '${volume.pool}', not in '${parent.name}'`);
    }
    return volume;
  }
}

function isNoSuchVolume(error: unknown): boolean {
  return (error as { code?: unknown }).code === 'VIR_ERR_NO_STORAGE_VOL';
}
