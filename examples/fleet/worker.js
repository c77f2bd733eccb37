// Takes jobs from the queue "images", and uploads each one's image to its host:
//
//   node examples/fleet/worker.js REDIS_SOCKET
import { Worker } from 'bullmq';
import { connect } from 'virtstream';

// An earlier attempt may have left the volume half written. Uploading all of it again is always right.
async function deliver(job) {
  const { image, uri, pool: poolName, name, maxBytesPerSecond } = job.data;
  const conn = await connect(uri);
  try {
    const pool = await conn.pool(poolName);
    const volume = await pool.volume(name).catch((error) => {
      if (error.code !== 'VIR_ERR_NO_STORAGE_VOL') throw error;
      return pool.createVolume({ name, capacity: 0 });
    });
    const onProgress = ({ bytes, total }) => {
      job.updateProgress({ pid: process.pid, bytes, total }).catch(report);
    };
    await volume.upload(image, { truncate: true, verify: true, maxBytesPerSecond, onProgress });
    return { pid: process.pid };
  } finally {
    await conn.close();
  }
}

const report = (error) => console.error(`Worker ${process.pid}: ${error.message}`);

// A worker renews the lock on its job while it lives, and a job whose lock has run out goes to another.
// These times are short for the sake of the show: BullMQ's defaults of 30 seconds suit a real fleet.
new Worker('images', deliver, {
  connection: { path: process.argv[2] },
  lockDuration: 2000,
  stalledInterval: 500,
  maxStalledCount: 3,
}).on('error', report);

process.on('disconnect', () => process.exit()); // the parent that forked this one is gone
