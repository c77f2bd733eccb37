import { existsSync, readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { connect } from 'virtstream';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ABORTED, collect, expectBytes, expectFile, flatten, rejection } from './support/check.js';
import { spawnChild } from './support/child.js';
import { startCutProxy } from './support/cut-proxy.js';
import { bytesOf, chunksOf, dense, KiB, MiB, pwrite, sparse, writeImage } from './support/data.js';
import { LANES, ownSandbox, useSandbox } from './support/fixture.js';

const box = useSandbox();
const image = sparse(48 * MiB, [
  [MiB, 15 * MiB],
  [20 * MiB, 17 * MiB],
]);

async function proxied(path) {
  const proxy = await startCutProxy(box.sandbox.socket);
  const conn = await connect(proxy.uri);
  onTestFinished(() => conn.close().then(() => proxy.stop()));
  return { proxy, vol: await conn.volume(path) };
}

/** Options that cancel a transfer once it is past `bytes`. */
function cancelPast(bytes) {
  const stop = new AbortController();
  const onProgress = (progress) => progress.bytes > bytes && stop.abort();
  return { signal: stop.signal, onProgress, maxBytesPerSecond: 24 * MiB };
}

describe.each(LANES)('on the %s lane', (lane) => {
  describe('retries', () => {
    test('take an upload on from what is confirmed, with progress that never goes back', async () => {
      const { path } = await box.volume(dense(50 * MiB, 1));
      const { proxy, vol } = await proxied(path);
      proxy.cutAfter({ direction: 'up', bytes: 28 * MiB });
      const seen = [];
      const result = await vol.upload(box.file(image), {
        lane,
        retries: 1,
        onProgress: (p) => seen.push(p.bytes),
      });
      expectFile(path, pwrite(bytesOf(dense(50 * MiB, 1)), bytesOf(image)));
      expect(result.dataBytes + result.holeBytes).toBe(image.size);
      expect(proxy.bytes.up).toBeLessThan(28 * MiB + image.size - 4 * MiB);
      expect(seen).toEqual(seen.toSorted((a, b) => a - b));
    });

    test('take a download and an iterator on without fetching much again', async () => {
      const { proxy, vol } = await proxied((await box.volume(image)).path);
      const file = box.file();
      proxy.cutAfter({ direction: 'down', bytes: 24 * MiB });
      expect(await vol.download(file, { lane, retries: 1 })).toMatchObject({ dataBytes: 32 * MiB });
      expectFile(file, image);
      expect(proxy.bytes.down).toBeLessThan(48 * MiB);
      proxy.cutAfter({ direction: 'down', bytes: 10 * MiB });
      expectBytes(flatten(await collect(vol.extents({ lane, retries: 1 }))), bytesOf(image));
    });

    test('outlast a restart of the daemon', async () => {
      const own = await ownSandbox();
      const { vol, path } = await own.volume();
      let restarting;
      const onProgress = ({ bytes }) => {
        if (bytes > 6 * MiB) restarting ??= own.sandbox.kill().then(() => own.sandbox.restart());
      };
      await vol.upload(own.file(image), { lane, retries: 6, onProgress, maxBytesPerSecond: 48 * MiB });
      await restarting;
      expectFile(path, image);
      expect(await own.conn.closed).not.toBe('client');
    });

    test('are not tried for a source that cannot seek', async () => {
      const { proxy, vol } = await proxied((await box.volume()).path);
      proxy.cutAfter({ direction: 'up', bytes: 3 * MiB });
      const upload = vol.upload(chunksOf(bytesOf(image), MiB), { lane, retries: 3 });
      await expect(upload).rejects.toMatchObject({ code: 'ERR_CONNECTION_LOST' });
    });

    test('do not join bytes from before and after a change of the volume', async () => {
      const { path } = await box.volume(image);
      const { proxy, vol } = await proxied(path);
      proxy.cutAfter({ direction: 'down', bytes: 8 * MiB });
      let changed;
      const onProgress = () => (changed ??= writeFileSync(path, 'new', { flag: 'r+' }) ?? true);
      const download = vol.download(box.file(), { lane, retries: 1, onProgress });
      await expect(download).rejects.toMatchObject({ code: 'ERR_VOLUME_CHANGED' });
    });
  });

  describe('resumeAt', () => {
    test.each([
      ['a file', () => box.file(image)],
      ['an iterable', () => chunksOf(bytesOf(image), 100 * KiB)],
    ])('goes on with %s', async (_name, source) => {
      const { vol, path } = await box.volume(dense(8 * MiB, 1));
      const error = await rejection(vol.upload(source(), { lane, offset: 7, ...cancelPast(7 * MiB) }));
      expect(error).toMatchObject(ABORTED);
      expect(error.resumeAt).toBeGreaterThan(MiB);
      const result = await vol.upload(source(), { lane, offset: 7, resumeAt: error.resumeAt });
      expect(result).toMatchObject({ bytes: image.size, resumedBytes: error.resumeAt });
      expectFile(path, pwrite(bytesOf(dense(8 * MiB, 1)), bytesOf(image), 7));
    });

    test('is refused, with nothing written, where the volume does not hold the source', async () => {
      const { vol, path } = await box.volume(dense(8 * MiB, 1));
      for (const resumeAt of [MiB, 9 * MiB]) {
        const upload = vol.upload(bytesOf(image), { lane, resumeAt });
        await expect(upload).rejects.toMatchObject({ code: 'ERR_RESUME_MISMATCH', resumeAt: 0 });
      }
      await expect(vol.upload(bytesOf(dense(5)), { lane, resumeAt: 6 })).rejects.toThrow(RangeError);
      expectFile(path, dense(8 * MiB, 1));
    });
  });

  describe('resume', () => {
    async function interrupted() {
      const [{ vol, path }, file] = [await box.volume(image), box.file(dense(9, 2))];
      const download = vol.download(file, { lane, resume: true, ...cancelPast(3 * MiB) });
      await expect(download).rejects.toMatchObject(ABORTED);
      expectFile(file, dense(9, 2));
      return { vol, path, file };
    }

    test('goes on in a later process, after the first was killed', async () => {
      const [{ vol, path }, file] = [await box.volume(image), box.file()];
      const task = async ({ args, virtstream, fs }) => {
        const volume = await (await virtstream.connect(args.uri)).volume(args.path);
        const onProgress = () => {
          const { missing } = JSON.parse(fs.readFileSync(`${args.file}.virtstream-resume`));
          if (missing[0][0] > 2 ** 21) process.kill(process.pid, 'SIGKILL');
        };
        await volume.download(args.file, {
          lane: args.lane,
          resume: true,
          maxBytesPerSecond: 2 ** 23,
          onProgress,
        });
      };
      expect(await spawnChild(task, { uri: box.uri, path, file, lane })).toMatchObject({ signal: 'SIGKILL' });
      const result = await vol.download(file, { lane, resume: true, verify: true });
      expect(result.resumedBytes).toBeGreaterThan(2 * MiB);
      expect(result.restarted).toBeUndefined();
      expectFile(file, image);
      expect(readdirSync(dirname(file))).toEqual(['disk.img']);
    });

    test.each([
      [/volume has changed/, ({ path }) => writeImage(path, { ...image, salt: 3 })],
      [/damaged/, ({ file }) => writeFileSync(`${file}.virtstream-resume`, '{"version":1,')],
      [
        /unknown version 2/,
        ({ file }) => writeFileSync(`${file}.virtstream-resume`, '{"version":2,"missing":[]}'),
      ],
      [/another size/, ({ file }) => truncateSync(`${file}.virtstream-partial`, MiB)],
    ])('starts over and says %s', async (reason, spoil) => {
      const { vol, path, file } = await interrupted();
      spoil({ path, file });
      const result = await vol.download(file, { lane, resume: true });
      expect(result).toMatchObject({ resumedBytes: 0, restarted: expect.stringMatching(reason) });
      expectFile(file, readFileSync(path));
    });

    test('reads a record of version 1', async () => {
      const [{ vol, path }, file] = [await box.volume(dense(300)), box.file()];
      writeFileSync(`${file}.virtstream-partial`, Buffer.from(bytesOf(dense(300))).fill(0, 100, 200));
      const [, mtime, ctime] = /<mtime>(.*)<\/mtime>\s*<ctime>(.*)<\/ctime>/.exec(await vol.xml());
      const { ino } = statSync(`${file}.virtstream-partial`);
      writeFileSync(
        `${file}.virtstream-resume`,
        `{"version":1,"volume":"${path}","size":300,"changeMark":"${mtime} ${ctime}","offset":0,"length":300,"partial":"${ino}","missing":[[100,200]]}\n`,
      );
      expect(await vol.download(file, { lane, resume: true })).toMatchObject({
        resumedBytes: 200,
        dataBytes: 100,
      });
      expectFile(file, dense(300));
    });

    test('refuses a second download into the same partial file', async () => {
      const [{ vol }, file] = [await box.volume(image), box.file()];
      let second;
      const stop = new AbortController();
      const onProgress = () => {
        second ??= rejection(vol.download(file, { lane, resume: true })).finally(() => stop.abort());
      };
      await rejection(
        vol.download(file, { lane, resume: true, maxBytesPerSecond: MiB, onProgress, signal: stop.signal }),
      );
      expect(await second).toMatchObject({ code: 'EBUSY' });
      expect(existsSync(`${file}.virtstream-partial`)).toBe(true);
    });
  });
});
