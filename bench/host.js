import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { startSandbox } from 'virtstream/testing';
import { run } from './process.js';

/** @typedef {Awaited<ReturnType<typeof startHost>>} Host */

/** A private daemon, and a folder for local files on the same file system as its pool. */
export async function startHost() {
  const sandbox = await startSandbox();
  const { uri, pool } = sandbox;
  const virsh = (...words) => run(['virsh', '-q', '-c', uri, ...words]);
  // Inside the sandbox, so that it goes with it however the run ends.
  const scratch = join(sandbox.dir, 'bench');
  await mkdir(scratch);

  return {
    uri,
    pool,
    scratch,
    virsh,
    /** Creates a sparse raw volume and returns the path of its file. */
    async createVolume(name, size) {
      await virsh('vol-create-as', pool, name, String(size), '--allocation', '0');
      return join(sandbox.poolDir, name);
    },
    /** Writes out every dirty page, so that no run pays for the one before it. */
    flush: () => run(['sync', '--file-system', scratch]),
    stop: () => sandbox.stop(),
  };
}
