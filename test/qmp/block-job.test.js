import { dirname, join } from 'node:path';
import { connectQmp } from 'virtstream';
import { expect, onTestFinished, test } from 'vitest';
import { ABORTED, collect } from '../support/check.js';
import { KiB, MiB } from '../support/data.js';
import { freeze } from '../support/fixture.js';
import { createChain, createImage, imageChain, qemuImg } from '../support/machine.js';
import { startQemu } from '../support/qemu.js';

const node = (name, { path }) => ({
  'node-name': name,
  driver: 'qcow2',
  file: { driver: 'file', filename: path },
});

/** A QEMU whose node `top` is a chain of three images, and whose node `copy` is an empty one. */
async function setUp() {
  const qemu = await startQemu({ args: [] });
  const images = createChain(
    ['base', 'middle', 'top'].map((name) => join(qemu.dir, name)),
    { fill: 2 * MiB },
  );
  const copy = createImage(join(qemu.dir, 'copy'));
  const reference = join(dirname(copy.path), 'reference');
  qemuImg('convert', images[2].path, reference);
  await qemu.qmp.execute('blockdev-add', node('top', images[2]));
  await qemu.qmp.execute('blockdev-add', node('copy', copy));
  const expectWhole = async ({ path }) => {
    await qemu.qmp.execute('quit');
    await qemu.qmp.closed;
    expect(qemuImg('compare', '-U', path, reference)).toMatch(/identical/);
  };
  return { ...qemu, images, copy, expectWhole };
}

const MIRROR = { device: 'top', target: 'copy', sync: 'full' };

test('a stream is followed to its end, and can be sped up', async () => {
  const { qmp, images, expectWhole } = await setUp();
  const job = await qmp.blockJob('block-stream', { device: 'top', speed: KiB });
  expect(await job.info()).toMatchObject({ kind: 'pull', state: 'running', maxBytesPerSecond: KiB });
  await job.setSpeed(Infinity);
  expect((await collect(job.progress({ interval: 5 }))).at(-1)).toMatchObject({
    state: 'completed',
    current: 8 * MiB,
  });
  await job.wait();
  await expectWhole(images[2]);
  expect(imageChain(images[2].path)).toHaveLength(1);
});

test('a mirror becomes ready, and completes with a pivot', async () => {
  const { qmp, copy, expectWhole } = await setUp();
  const job = await qmp.blockJob('blockdev-mirror', MIRROR);
  await job.ready();
  expect(job).toMatchObject({ kind: 'copy', state: 'ready', disk: 'top' });
  await job.pivot();
  await expectWhole(copy);
});

test('a job whose start times out is not left running', async () => {
  const { qmp: patient, socket, child } = await setUp();
  await patient.close();
  const qmp = await connectQmp(socket, { timeout: 3000 });
  onTestFinished(() => qmp.close());
  const ended = qmp.waitFor('JOB_STATUS_CHANGE', ({ data }) => data.status === 'null', { timeout: 20_000 });
  await freeze(child.pid);
  try {
    await expect(qmp.blockJob('blockdev-mirror', MIRROR)).rejects.toMatchObject({ code: 'ERR_TIMEOUT' });
  } finally {
    child.kill('SIGCONT');
  }
  await ended;
  expect(await qmp.execute('query-block-jobs')).toEqual([]);
});

test('a commit needs a pivot only if it is of the active layer', async () => {
  const { qmp, images, expectWhole } = await setUp();
  const inner = await qmp.blockJob('block-commit', { device: 'top', top: images[1].path, 'job-id': 'same' });
  await inner.wait();
  const active = await qmp.blockJob('block-commit', { device: 'top', 'job-id': 'same' });
  await active.pivot();
  expect([inner.kind, active.kind]).toEqual(['commit', 'active-commit']);
  await expectWhole(images[0]);
});

test('a ready mirror that is aborted counts as cancelled, and a signal aborts one in QEMU', async () => {
  const { qmp } = await setUp();
  const job = await qmp.blockJob('blockdev-mirror', MIRROR);
  await job.ready();
  await job.abort();
  await expect(job.wait()).rejects.toMatchObject({ name: 'BlockJobError', code: 'ERR_JOB_CANCELLED' });
  const stop = new AbortController();
  const second = await qmp.blockJob('blockdev-mirror', MIRROR, { signal: stop.signal });
  const cancelled = qmp.waitFor('BLOCK_JOB_CANCELLED');
  stop.abort();
  await expect(second.wait()).rejects.toMatchObject(ABORTED);
  await cancelled;
});

test("a job that runs into a full disk fails with QEMU's reason", async () => {
  const { qmp } = await setUp();
  await qmp.execute('blockdev-add', {
    'node-name': 'full',
    driver: 'blkdebug',
    'inject-error': [{ event: 'none', iotype: 'write', errno: 28 }],
    image: { driver: 'null-co', size: 8 * MiB },
  });
  const job = await qmp.blockJob('blockdev-mirror', { ...MIRROR, target: 'full' });
  await expect(job.wait()).rejects.toMatchObject({
    code: 'ERR_JOB_FAILED',
    reason: 'No space left on device',
  });
});

test.each([
  ['quits', ({ qmp }) => qmp.execute('quit'), 'ERR_GUEST_GONE'],
  ['is killed', ({ child }) => child.kill('SIGKILL'), 'ERR_CONNECTION_LOST'],
])('a job whose QEMU %s is neither completed nor cancelled', async (_name, end, code) => {
  const qemu = await setUp();
  const job = await qemu.qmp.blockJob('blockdev-mirror', MIRROR);
  await job.ready();
  await Promise.all([expect(job.wait()).rejects.toMatchObject({ code }), end(qemu)]);
});

test('a job that cannot start is a QmpError', async () => {
  const { qmp } = await setUp();
  await expect(qmp.blockJob('block-stream', { device: 'none' })).rejects.toMatchObject({ name: 'QmpError' });
  await expect(qmp.blockJob('stop', {})).rejects.toThrow('"command"');
});

test("the manual's replacements for old commands exist, and the old ones do not", async () => {
  const { qmp } = await startQemu({ args: [] });
  const now = [
    'block-stream',
    'query-jobs',
    'blockdev-change-medium',
    'display-update',
    'query-cpus-fast',
    'migrate-set-parameters',
  ];
  const old = [
    'stream',
    'query-stream',
    'change',
    'cpu',
    'query-cpus',
    'query-hpet',
    'block_passwd',
    'migrate_set_speed',
  ];
  for (const name of [...now, ...old]) expect(await qmp.supports(name), name).toBe(now.includes(name));
  expect(await qmp.execute('qom-get', { path: '/machine', property: 'hpet' })).toBeTypeOf('boolean');
});
