import { createHash } from 'node:crypto';
import { closeSync, openSync, readdirSync, writeSync } from 'node:fs';
import { dirname } from 'node:path';
import { Writable } from 'node:stream';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { ABORTED, collect, expectFile } from './support/check.js';
import {
  bytesOf,
  chunksOf,
  dataSize,
  dense,
  extentsOf,
  GiB,
  KiB,
  MiB,
  pwrite,
  sparse,
} from './support/data.js';
import { LANES, useSandbox } from './support/fixture.js';

const box = useSandbox();
const image = sparse(9 * MiB + 1, [
  [5, 2 * MiB],
  [6 * MiB, MiB + 77],
]);
const sha256 = createHash('sha256').update(bytesOf(image)).digest('hex');
const nowhere = () => new Writable({ write: (_chunk, _encoding, done) => done() });

function spoil(path, offset) {
  const fd = openSync(path, 'r+');
  writeSync(fd, Buffer.from([0xfe]), 0, 1, offset);
  closeSync(fd);
}

describe.each(LANES)('on the %s lane', (lane) => {
  // The limit is a promise to the network, so only "too fast" is judged closely: a busy machine may be slower.
  describe('maxBytesPerSecond counts data, and not holes,', () => {
    const runs = Array.from({ length: 8 }, (_, index) => [index * 64 * MiB, 128 * KiB]);
    const spread = sparse(GiB, runs);
    const options = { lane, maxBytesPerSecond: 2 * MiB };
    test.each([
      ['up', async () => (await box.volume()).vol.upload(box.file(spread), options)],
      [
        'amid a volume',
        async () => (await box.volume(sparse(2 * GiB))).vol.upload(extentsOf(spread), options),
      ],
      ['down', async () => (await box.volume(spread)).vol.download(box.file(), options)],
      ['across', async () => (await box.volume(spread)).vol.copyTo((await box.volume()).vol, options)],
    ])('%s', async (_name, transfer) => {
      const { dataBytes, seconds } = await transfer();
      expect(dataBytes).toBe(dataSize(spread));
      expect(dataBytes / seconds).toBeLessThan(1.1 * options.maxBytesPerSecond);
    });
  });

  test('a checkpoint that falls due amid whole packets is confirmed', async () => {
    const { vol, path } = await box.volume(dense(4 * MiB, 1));
    const big = dense(2 * MiB);
    async function* source() {
      await setTimeout(600); // past the first checkpoint's time
      yield bytesOf(big);
    }
    await vol.upload(source(), { lane });
    expectFile(path, pwrite(bytesOf(dense(4 * MiB, 1)), bytesOf(big)));
  });

  test('maxTransfers queues the rest in order, and a queued one can be cancelled', async () => {
    const conn = await box.connect({ maxTransfers: 2 });
    const log = [];
    const gates = [];
    const stop = new AbortController();
    const uploads = [];
    for (const index of [0, 1, 2, 3]) {
      const vol = await conn.volume((await box.volume()).path);
      const gate = new Promise((open) => gates.push(open));
      async function* source() {
        log.push(index);
        await gate;
        yield new Uint8Array([1]);
      }
      uploads.push(vol.upload(source(), { lane, signal: index === 2 ? stop.signal : undefined }));
    }
    await expect.poll(() => log).toEqual([0, 1]);
    await collect((await conn.volume((await box.volume(image)).path)).extents({ lane }));
    stop.abort();
    await expect(uploads[2]).rejects.toMatchObject(ABORTED);
    expect(log).toEqual([0, 1]);
    gates[0]();
    await expect.poll(() => log).toEqual([0, 1, 3]);
    for (const open of gates) open();
    await Promise.all([uploads[0], uploads[1], uploads[3]]);
  });

  describe.each([
    ['a file', () => box.file(image)],
    ['a buffer', () => bytesOf(image)],
    ['extents', () => extentsOf(image, 77 * KiB)],
    ['chunks', () => chunksOf(bytesOf(image), MiB - 1)],
  ])('an upload of %s', (_name, source) => {
    test('passes verify and its sha256', async () => {
      const { vol, path } = await box.volume(dense(MiB, 1));
      await vol.upload(source(), { lane, verify: true, sha256: sha256.toUpperCase() });
      expectFile(path, image);
    });

    test('fails another sha256, and names its own', async () => {
      const upload = (await box.volume()).vol.upload(source(), { lane, sha256: 'f'.repeat(64) });
      await expect(upload).rejects.toMatchObject({
        code: 'ERR_DIGEST_MISMATCH',
        message: expect.stringContaining(sha256),
      });
    });

    test.each([[1000], [4 * MiB]])('fails verify if byte %i changes behind its back', async (offset) => {
      const { vol, path } = await box.volume();
      const onProgress = ({ bytes }) => bytes > 6 * MiB && spoil(path, offset);
      const upload = vol.upload(source(), { lane, verify: true, onProgress, maxBytesPerSecond: 6 * MiB });
      await expect(upload).rejects.toMatchObject({ code: 'ERR_VERIFY_FAILED' });
    });
  });

  describe.each([
    ['a path', () => box.file()],
    ['a stream', nowhere],
  ])('a download to %s', (_name, target) => {
    test('passes verify and its sha256, and fails another', async () => {
      const { vol } = await box.volume(image);
      expect(await vol.download(target(), { lane, verify: true, sha256 })).toMatchObject({
        bytes: image.size,
      });
      const to = target();
      await expect(vol.download(to, { lane, sha256: 'f'.repeat(64) })).rejects.toMatchObject({
        code: 'ERR_DIGEST_MISMATCH',
      });
      if (typeof to === 'string') expect(readdirSync(dirname(to))).toEqual([]);
      else expect(to).toMatchObject({ destroyed: true, writableFinished: false });
    });

    test('fails verify if the volume changes behind it', async () => {
      const { vol, path } = await box.volume(image);
      const onProgress = () => spoil(path, 1000);
      const download = vol.download(target(), { lane, verify: true, onProgress });
      await expect(download).rejects.toMatchObject({ code: 'ERR_VERIFY_FAILED' });
    });
  });
});
