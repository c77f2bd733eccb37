import { whileBusy } from '../connection/busy.js';
import type { Host } from '../connection/host.js';
import type { Session } from '../connection/session.js';
import { closedError, hasCode, LibvirtError, TransferError } from '../errors.js';
import type { PoolRef, VolumeRef } from '../native/calls.js';
import { volumeXml } from '../storage/volume-xml.js';
import { ignore, Scope } from '../util/scope.js';

/** The pools whose volumes are files, which grow as they are written. */
const FILE_POOL = /^\s*<pool type=.(dir|fs|netfs|vstorage)\b/;

/** How long a failed import waits for the removal, how long that goes on, and how long it holds up `close()`. */
const WAIT_MS = 1000;
const GIVE_UP_MS = 15_000;
const AT_CLOSE_MS = 3000;
const PAUSE_MS = 200;

/** The volume that an import creates, and removes again if it fails. */
export class NewVolume {
  readonly #host: Host;
  readonly #pool: PoolRef;
  readonly #name: string;
  /** Outlives a cancelled import: only the answer to the creation tells whose the volume is. */
  readonly #scope = new Scope();
  #creation: Promise<VolumeRef> | undefined;
  #capacity = 0;
  /** A fresh look at the pool's storage, just before the creation, showed nothing of that name. */
  #wasFree = false;

  constructor(host: Host, pool: PoolRef, name: string) {
    this.#host = host;
    this.#pool = pool;
    this.#name = name;
  }

  /** Creates it, for an image of `length` bytes. */
  async create(length: number | undefined, scope: Scope): Promise<VolumeRef> {
    const [host, pool, name] = [this.#host, this.#pool, this.#name];
    const holdsFiles = FILE_POOL.test(await host.call('virStoragePoolGetXMLDesc', { pool }, scope));
    if (!holdsFiles && length === undefined) {
      const message = `volumes of pool ${pool.name} cannot grow, so it needs an unpacked source of known length`;
      throw new TransferError('ERR_LENGTH_REQUIRED', message);
    }
    this.#capacity = holdsFiles ? 0 : (length ?? 0);
    const refreshed = await host.longCall('virStoragePoolRefresh', { pool }, scope).then(
      () => true,
      (error) => (hasCode(error, 'VIR_ERR_INTERNAL_ERROR') ? false : Promise.reject(error)), // it is busy
    );
    if (await this.#find(host.main, scope)) throw this.#exists();
    this.#wasFree = refreshed;

    scope.throwIfCancelled();
    const capacity = this.#capacity;
    const xml = volumeXml({ name, capacity, allocation: capacity, format: holdsFiles ? 'raw' : undefined });
    this.#creation = host
      .longCall('virStorageVolCreateXML', { pool, xml }, this.#scope)
      .then((made) => this.#ref(made));
    return scope.race(this.#creation).catch((error) => {
      // The second is the daemon's answer to a file that it has not listed. It names the file's path.
      const isTaken =
        hasCode(error, 'VIR_ERR_STORAGE_VOL_EXIST') ||
        (hasCode(error, 'VIR_ERR_OPERATION_INVALID') && error.message.includes(`/${name}`));
      throw isTaken ? this.#exists(error) : error;
    });
  }

  /** Removes it, if it was created. Resolves to false if that is not certain soon; it is then tried a while longer. */
  async remove(failure: unknown): Promise<boolean> {
    if (!this.#creation) return true;
    const scope = this.#scope.timeout(GIVE_UP_MS, () => new Error('the daemon does not answer'));
    scope.defer(
      this.#host.lifetime.onCancel(() => scope.timeout(AT_CLOSE_MS, () => closedError('connection'))),
    );
    const removed = scope
      .run(() => this.#remove(!hasCode(failure, 'ERR_STALLED')))
      .then(
        () => true,
        () => false,
      );
    this.#host.awaitAtClose(removed);
    const patience = new Scope().timeout(this.#host.lifetime.cancelled ? AT_CLOSE_MS : WAIT_MS, ignore);
    return patience.run(() => patience.race(removed)).catch(() => false);
  }

  async #remove(trustsLatest: boolean): Promise<void> {
    const scope = this.#scope;
    let created: VolumeRef | undefined;
    try {
      created = await this.#creation;
    } catch (error) {
      if (error instanceof LibvirtError) return; // refused, so whatever has the name is not this import's
      await scope.sleep(PAUSE_MS); // the answer is lost, and the daemon may still be at work
    }
    for (let borrows = trustsLatest; ; borrows = false) {
      let own: Session | undefined;
      try {
        if (!borrows || this.#host.latest.scope.cancelled) own = await this.#host.openSession(scope);
        const session = own ?? this.#host.latest;
        const volume = created ?? (await this.#findUnanswered(session));
        if (volume)
          await whileBusy('volume', scope, () => session.call('virStorageVolDelete', { volume }, scope));
        return;
      } catch (error) {
        if (hasCode(error, 'VIR_ERR_NO_STORAGE_VOL')) return;
        if (!hasCode(error, 'ERR_CONNECTION_LOST', 'ERR_CLOSED')) throw error;
      } finally {
        await own?.close();
      }
      await scope.sleep(borrows ? 0 : PAUSE_MS);
    }
  }

  /** Without the creation's answer, a volume counts as this one only if its name was free and it is as asked for. */
  async #findUnanswered(session: Session): Promise<VolumeRef | undefined> {
    const volume = await this.#find(session, this.#scope);
    if (!volume) return undefined;
    const { capacity } = await session.call('virStorageVolGetInfoFlags', { volume, flags: 0 }, this.#scope);
    if (this.#wasFree && capacity === this.#capacity) return volume;
    throw this.#exists();
  }

  #find(session: Session, scope: Scope): Promise<VolumeRef | undefined> {
    return session.call('virStorageVolLookupByName', { pool: this.#pool, name: this.#name }, scope).then(
      (found) => this.#ref(found),
      (error) => (hasCode(error, 'VIR_ERR_NO_STORAGE_VOL') ? undefined : Promise.reject(error)),
    );
  }

  #ref({ name, key }: { name: string; key: string }): VolumeRef {
    return { pool: this.#pool.name, poolUuid: this.#pool.uuid, name, key };
  }

  #exists(cause?: unknown): TransferError {
    const message = `volume '${this.#name}' already exists in pool '${this.#pool.name}', and import never replaces one`;
    return new TransferError('ERR_VOLUME_EXISTS', message, cause === undefined ? undefined : { cause });
  }
}
