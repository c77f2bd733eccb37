import type { Host } from '../connection/host.js';
import { hasCode, TransferError, unshared } from '../errors.js';
import type { PoolRef } from '../native/calls.js';
import { Volume } from '../storage/volume.js';
import { readVolumeXml, volumeName } from '../storage/volume-xml.js';
import { abandon, guard } from '../transfer/chunks.js';
import { type Job, type Place, promptly } from '../transfer/job.js';
import { compare, lendPiece } from '../transfer/span.js';
import { Transfer } from '../transfer/transfer.js';
import { send } from '../transfer/upload.js';
import type { Scope } from '../util/scope.js';
import { admit } from './formats.js';
import { Intake, type Opened } from './intake.js';
import { NewVolume } from './new-volume.js';
import { importOptions } from './options.js';
import type { ImageFormat, ImportResult } from './types.js';

const BUSY_PAUSE_MS = 50;

/** A file or a buffer is read a second time to be sent, and may have been given another header since. */
async function checkHead(job: Job, head: Buffer): Promise<void> {
  await compare(job, { offset: 0, start: 0, length: head.length }, lendPiece(head)).catch((error) => {
    if (!hasCode(error, 'ERR_VERIFY_FAILED')) throw error;
    throw new TransferError('ERR_SOURCE_CHANGED', "the source's header changed after it was checked");
  });
}

/** The daemon learns a file's format only by a refresh, which it refuses while it creates or opens any volume. */
async function announce(job: Job, pool: PoolRef, format: ImageFormat, stallTimeout: number): Promise<void> {
  const deadline = performance.now() + (stallTimeout || Infinity);
  for (let refreshed = false; ; ) {
    // This also fails for a volume that the daemon cannot use, such as one whose backing file it may not read.
    const xml = await job.call('virStorageVolGetXMLDesc', { volume: job.volume });
    if (refreshed || readVolumeXml(xml).format === format) return;
    try {
      await job.call('virStoragePoolRefresh', { pool });
      refreshed = true;
    } catch (error) {
      if (!hasCode(error, 'VIR_ERR_INTERNAL_ERROR') || performance.now() > deadline) throw error;
      await job.scope.sleep(BUSY_PAUSE_MS);
    }
  }
}

async function run(
  host: Host,
  pool: PoolRef,
  name: string,
  source: unknown,
  options: unknown,
  scope: Scope,
): Promise<ImportResult> {
  const { rules, settings } = importOptions(options);
  const { stallTimeout } = settings;
  await new Transfer(scope, settings).queue(host);
  const intake = new Intake(scope, settings, rules);
  const target = new NewVolume(host, pool, name);

  const fill = async ({ origin, peek, length, sha256 }: Opened) => {
    const { format, head } = await admit(peek, rules);
    const place: Place = {
      host,
      volume: await promptly(scope, stallTimeout, (s) => target.create(length, s)),
    };
    const transfer = new Transfer(scope, { ...settings, length, sha256 });
    await send(transfer, place, origin);
    await transfer.attempt(async (reach) => {
      const job = await reach(place);
      if ('seekable' in origin) await checkHead(job, head);
      await announce(job, pool, format, stallTimeout);
    });
    return { volume: new Volume(host, pool, place.volume), format, ...transfer.meter.finish() };
  };

  try {
    const result = await fill(await intake.open(source));
    await intake.close();
    return result;
  } catch (thrown) {
    const error = unshared(thrown);
    const [removed] = await Promise.all([target.remove(error), intake.close()]);
    if (error instanceof Error) {
      Reflect.deleteProperty(error, 'resumeAt'); // there is no volume to go on with
      if (!removed) Reflect.set(error, 'leftover', name);
    }
    throw error;
  }
}

/** `Pool.import()`. */
export async function importImage(
  host: Host,
  pool: PoolRef,
  name: unknown,
  source: unknown,
  options: unknown,
): Promise<ImportResult> {
  guard(source);
  try {
    return await host.run(options, (scope) =>
      host.awaitAtClose(run(host, pool, volumeName(name, 'name'), source, options, scope)),
    );
  } catch (error) {
    abandon(source);
    throw error;
  }
}
