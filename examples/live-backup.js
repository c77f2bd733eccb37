// Backs up a disk of a running guest:
//
//   node examples/live-backup.js URI DOMAIN DISK FILE
//
// FILE gets the disk's active image as it was at one moment, like after a power cut. That image must lie in a
// storage pool. If it has backing files, the backup needs them too.
import { connect } from 'virtstream';

async function backUp(conn, dom, disk, file, signal) {
  // From here on the guest writes to the overlay, and the base stands still. The signal is for the download
  // alone: every other step has to finish, or the overlay would stay.
  const [{ target, base, overlay }] = await dom.snapshotDisks({ disks: [disk] });
  let volume;
  try {
    volume = await conn.volume(base);
    return await volume.download(file, { sync: true, signal });
  } finally {
    // `shallow` merges into the base alone, and not into its backing files, which other guests may share.
    const job = await dom.blockCommit(target, { shallow: true });
    await job.pivot();
    await remove(conn, volume?.pool, overlay);
  }
}

async function remove(conn, pool, overlay) {
  try {
    if (pool) await (await conn.pool(pool)).refresh(); // it does not know the overlay yet
    await (await conn.volume(overlay)).delete();
  } catch (error) {
    console.error(`${overlay} is no longer in use, but could not be deleted: ${error.message}`);
  }
}

const [uri, name, disk, file] = process.argv.slice(2);
if (!file) {
  console.error('Usage: node live-backup.js URI DOMAIN DISK FILE');
  process.exit(2);
}

const interrupted = new AbortController();
let conn;
try {
  conn = await connect(uri);
  const dom = await conn.domain(name);
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => interrupted.abort());
  const { bytes } = await backUp(conn, dom, disk, file, interrupted.signal);
  console.log(`Saved ${bytes} bytes of ${disk} to ${file}`);
} catch (error) {
  console.error(`The backup failed: ${error.message}`);
  process.exitCode = 1;
} finally {
  await conn?.close();
}
