import { chmod, link, mkdir, rm, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { startSandbox } from 'virtstream/testing';
import { startTlsSandbox } from '../test/support/tls.js';
import { run } from './process.js';

/**
 * A daemon and one of its pools. `volumes` are `{ name, size }`, and with `file` for a source.
 *
 * @typedef {object} Host
 * @property {Record<string, string>} uris By transport. `default` is always there.
 * @property {string} pool
 * @property {number[]} pids The daemon's processes, if it is local.
 * @property {string} prefix What the names of the harness's volumes begin with.
 * @property {(transport: string) => boolean} hasDirectLane
 * @property {(transport: string, name: string) => { address: string, key: string }} [wire] For the ceiling.
 * @property {(volumes: object[]) => Promise<void>} add Creates volumes, empty or with a file's bytes.
 * @property {(volumes: object[]) => Promise<void>} empty Leaves them all holes, and frees their space.
 * @property {(name: string) => Promise<string>} contents A local file with the volume's bytes.
 * @property {() => Promise<void>} clear Removes all that `add` made.
 */

/** @returns {Host} One that works on the pool's files, which spares the daemon's flush of each new volume. */
function privateHost(sandbox, uris) {
  const path = (name) => join(sandbox.poolDir, name);
  const made = new Set();
  const addresses = { default: sandbox.socket, tcp: uris.tcp && new URL(uris.tcp).port };
  return {
    uris,
    pool: sandbox.pool,
    pids: [sandbox.pid],
    prefix: '',
    hasDirectLane: (transport) => transport !== 'tls',
    wire: (transport, name) => ({ address: addresses[transport], key: path(name) }),
    async add(volumes) {
      for (const { name, size, file } of volumes) {
        made.add(name);
        if (file) await link(file, path(name));
        else await writeFile(path(name), '').then(() => truncate(path(name), size));
        // The daemon may be another user.
        await chmod(path(name), 0o666);
      }
      await run(['virsh', '-q', '-c', sandbox.uri, 'pool-refresh', sandbox.pool]);
    },
    async empty(volumes) {
      for (const { name, size } of volumes)
        await truncate(path(name), 0).then(() => truncate(path(name), size));
    },
    contents: async (name) => path(name),
    async clear() {
      for (const name of made) await rm(path(name), { force: true });
      made.clear();
    },
  };
}

/** Two private daemons, and a folder for local files on the file system of their pools. */
export async function startPrivateHosts() {
  const first = await startTlsSandbox({ tcp: true });
  const { sandbox } = first;
  let second;
  const stop = () => Promise.all([first.stop(), second?.stop()]);
  try {
    second = await startSandbox();
    // Inside the sandbox, so that it goes with it however the run ends.
    const scratch = join(sandbox.dir, 'bench');
    await mkdir(scratch);
    return {
      host: privateHost(sandbox, { default: sandbox.uri, tcp: sandbox.tcpUri, tls: first.uri }),
      other: privateHost(second, { default: second.uri }),
      scratch,
      stop,
    };
  } catch (error) {
    await stop();
    throw error;
  }
}
