import { chmod, link, mkdir, rm, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { connect } from 'virtstream';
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
 * @property {() => Promise<void>} [restart] Starts its daemon anew, and has it load its pool.
 */

/** @returns {Host} One that works on the pool's files, which spares the daemon's flush of each new volume. */
function privateHost(sandbox, uris) {
  const path = (name) => join(sandbox.poolDir, name);
  const made = new Set();
  const refresh = () => run(['virsh', '-q', '-c', sandbox.uri, 'pool-refresh', sandbox.pool]);
  const addresses = { default: sandbox.socket, tcp: uris.tcp && new URL(uris.tcp).port };
  return {
    uris,
    pool: sandbox.pool,
    get pids() {
      return [sandbox.pid];
    },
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
      await refresh();
    },
    restart: () => sandbox.restart().then(refresh),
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

/**
 * A transfer on the direct lane makes a daemon faster for every later client (docs/performance.md), so no
 * contender is timed before there was one.
 */
async function warmUp({ uri, pool }) {
  const conn = await connect(uri);
  try {
    const vol = await (await conn.pool(pool)).createVolume({ name: 'warm-up', capacity: 8 << 20 });
    await vol.download('/dev/null', { lane: 'direct' });
    await vol.delete();
  } finally {
    await conn.close();
  }
}

/** Private daemons, and a folder for local files on the file system of their pools. `fresh` is for restarting. */
export async function startPrivateHosts() {
  const first = await startTlsSandbox({ tcp: true });
  const { sandbox } = first;
  const others = [];
  const stop = () => Promise.all([first, ...others].map((each) => each.stop()));
  try {
    while (others.length < 2) others.push(await startSandbox());
    const [other, fresh] = others.map((each) => privateHost(each, { default: each.uri }));
    await warmUp(sandbox);
    await warmUp(others[0]);
    // Inside the sandbox, so that it goes with it however the run ends.
    const scratch = join(sandbox.dir, 'bench');
    await mkdir(scratch);
    const host = privateHost(sandbox, { default: sandbox.uri, tcp: sandbox.tcpUri, tls: first.uri });
    return { host, other, fresh, scratch, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
