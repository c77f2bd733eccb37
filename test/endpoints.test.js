import { execFile, execFileSync, spawnSync } from 'node:child_process';
import { createReadStream, createWriteStream, existsSync, lstatSync, readdirSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { Readable, Writable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { promisify } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { expectBytes, expectFile, rejection } from './support/check.js';
import { spawnChild } from './support/child.js';
import { allocated, bytesOf, chunksOf, dense, extentsOf, KiB, MiB, pattern, sparse } from './support/data.js';
import { LANES, useSandbox } from './support/fixture.js';

const box = useSandbox();
const IMAGE = sparse(6 * MiB + 3, [
  [MiB, 700 * KiB],
  [4 * MiB + 1, 5000],
]);
const BYTES = bytesOf(IMAGE);

async function openFile(path, flags) {
  const handle = await open(path, flags);
  onTestFinished(() => handle.close());
  return handle;
}

function fifo() {
  const path = box.file();
  execFileSync('mkfifo', [path]);
  return path;
}

/** Copies in another process, which can be the other end of a FIFO. */
function copy(from, to) {
  const copied = promisify(execFile)('dd', [`if=${from}`, `of=${to}`, 'bs=64K', 'status=none']);
  onTestFinished(() => void copied.child.kill());
  return copied;
}

function* reusing(size) {
  const buffer = Buffer.alloc(size);
  for (const chunk of chunksOf(BYTES, size)) {
    yield buffer.subarray(0, chunk.copy(buffer));
    buffer.fill(0xee);
  }
}

async function* slowly(items) {
  for (const item of items) {
    yield item;
    await nextTurn();
  }
}

const SOURCES = {
  'a path': () => box.file(IMAGE),
  'a FileHandle': () => openFile(box.file(IMAGE), 'r'),
  'a Buffer': () => BYTES,
  'a view into a larger array': () =>
    new Uint8Array(Buffer.concat([pattern(0, 3), BYTES, pattern(0, 3)])).subarray(3, -3),
  'shared memory': () => Buffer.from(new SharedArrayBuffer(BYTES.length)).fill(BYTES),
  'an array with empty chunks': () =>
    [...chunksOf(BYTES, MiB)].flatMap((chunk) => [new Uint8Array(0), chunk]),
  'a generator that reuses a small buffer': () => reusing(5000),
  'a generator that reuses a large buffer': () => reusing(MiB + 1),
  'an async generator that reuses its buffer': () => slowly(reusing(100_000)),
  extents: () => extentsOf(IMAGE, 70_000),
  "another volume's extents": async (lane) => (await box.volume(IMAGE)).vol.extents({ lane }),
  'a Node stream': () => createReadStream(box.file(IMAGE)),
  'a web stream': () => Readable.toWeb(createReadStream(box.file(IMAGE))),
};

describe.each(LANES)('on the %s lane', (lane) => {
  describe('an upload', () => {
    test.each(Object.entries(SOURCES))('from %s replaces old data and is sparse', async (_, source) => {
      const { vol, path } = await box.volume(dense(2 * MiB, 1));
      expect(await vol.upload(await source(lane), { lane })).toMatchObject({ bytes: IMAGE.size, lane });
      expectFile(path, BYTES);
      expect(allocated(path)).toBeLessThan(3 * MiB);
    });

    test('from chunks of a few bytes is whole', async () => {
      const { vol, path } = await box.volume();
      await vol.upload(chunksOf(pattern(0, 300_001), 7), { lane });
      expectFile(path, dense(300_001));
    });

    test('from a FIFO reads until its end', async () => {
      const { vol, path } = await box.volume();
      const pipe = fifo();
      await Promise.all([vol.upload(pipe, { lane }), copy(box.file(IMAGE), pipe)]);
      expectFile(path, BYTES);
    });

    test('from /dev/null changes nothing', async () => {
      const { vol, path } = await box.volume(dense(100));
      expect(await vol.upload('/dev/null', { lane })).toMatchObject({ bytes: 0 });
      expectFile(path, dense(100));
    });

    test('leaves a FileHandle open', async () => {
      const handle = await openFile(box.file(dense(100)), 'r');
      await (await box.volume()).vol.upload(handle, { lane });
      expect((await handle.stat()).size).toBe(100);
    });

    test('puts the first extent at its offset, whatever the extent says', async () => {
      const { vol, path } = await box.volume();
      const extents = [
        { kind: 'hole', offset: 5000, length: 10 },
        { kind: 'data', offset: 5010, data: pattern(110, 20) },
      ];
      await vol.upload(extents, { lane, offset: 100 });
      expectFile(path, sparse(130, [[110, 20]]));
    });

    test.each([
      ['a gap between extents', [0, 20].map((offset) => ({ kind: 'data', offset, data: pattern(0, 10) }))],
      ['a hole of negative length', [{ kind: 'hole', offset: 0, length: -1 }]],
      ['text', ['text']],
      ['numbers', [1, 2, 3]],
    ])('refuses %s', async (_, source) => {
      const error = await rejection((await box.volume()).vol.upload(source, { lane }));
      expect(['TypeError', 'RangeError']).toContain(error.name);
      expect(error.code).toMatch(/^ERR_/);
    });

    test.each([
      ['ENOENT', () => box.file()],
      ['EISDIR', () => dirname(box.file())],
    ])(
      'that cannot read its path gives %s and leaves the volume, even with truncate',
      async (code, source) => {
        const { vol, path } = await box.volume(dense(100));
        await expect(vol.upload(source(), { lane, truncate: true })).rejects.toMatchObject({ code });
        expectFile(path, dense(100));
      },
    );

    test('that fails closes its source', async () => {
      const { vol } = await box.volume();
      const source = createReadStream(box.file(IMAGE));
      await expect(vol.upload(source, { lane, length: 10 })).rejects.toMatchObject({
        code: 'ERR_SOURCE_TOO_LONG',
      });
      expect(source.destroyed).toBe(true);
    });
  });

  describe('a download', () => {
    const download = async (target, options) =>
      (await box.volume(IMAGE)).vol.download(target, { lane, ...options });

    test('to a path replaces the file and leaves nothing beside it', async () => {
      const target = box.file(dense(8 * MiB, 1));
      await download(target);
      expectFile(target, BYTES);
      expect(readdirSync(dirname(target))).toEqual(['disk.img']);
    });

    test('to a path with the longest name a file can have is whole', async () => {
      const target = join(dirname(box.file()), 'n'.repeat(255));
      await download(target, { sync: true });
      expectFile(target, BYTES);
    });

    test.each(['r+', 'w'])(
      'to a FileHandle opened with %j replaces its contents and leaves it open',
      async (flags) => {
        const target = box.file(dense(8 * MiB, 1));
        const handle = await openFile(target, flags);
        await download(handle);
        expectFile(target, BYTES);
        expect((await handle.stat()).size).toBe(IMAGE.size);
      },
    );

    test('to a FileHandle opened for appending adds to its contents, holes as zeros', async () => {
      const target = box.file(dense(1001, 1));
      await download(await openFile(target, 'a'));
      expectFile(target, Buffer.concat([pattern(0, 1001, 1), BYTES]));
    });

    test('to a FIFO writes in place, holes as zeros', async () => {
      const [pipe, target] = [fifo(), box.file()];
      await Promise.all([download(pipe), copy(pipe, target)]);
      expectFile(target, BYTES);
      expect(lstatSync(pipe).isFIFO()).toBe(true);
    });

    test('to a FIFO whose reader leaves gives EPIPE', async () => {
      const pipe = fifo();
      const [error] = await Promise.all([
        rejection(download(pipe)),
        promisify(execFile)('head', ['-c', '1', pipe]),
      ]);
      expect(error.code).toBe('EPIPE');
    });

    // A null device of its own, since a download that wrongly replaced the path would break the machine's.
    test("to a device's path writes in place", async ({ skip }) => {
      const device = box.file();
      skip(spawnSync('mknod', [device, 'c', '1', '3']).status !== 0, 'needs root, to make a device');
      expect(await download(device)).toMatchObject({ bytes: IMAGE.size });
      expect(lstatSync(device).isCharacterDevice()).toBe(true);
    });

    test('to /dev/null counts every byte', async () => {
      expect(await download(await openFile('/dev/null', 'w'), { sync: true })).toMatchObject({
        bytes: IMAGE.size,
      });
    });

    test('to a folder that does not exist gives ENOENT', async () => {
      const missing = box.file();
      await expect(download(join(missing, 'disk.img'))).rejects.toMatchObject({ code: 'ENOENT' });
      expect(existsSync(missing)).toBe(false);
    });

    test('to a Node stream ends it when whole', async () => {
      const target = box.file();
      const stream = createWriteStream(target);
      await download(stream);
      expect(stream.writableFinished).toBe(true);
      expectFile(target, BYTES);
    });

    test('to a slow Node stream waits for it, and lets it keep the chunks', async () => {
      const chunks = [];
      let backlog = 0;
      const stream = new Writable({
        write(chunk, _, done) {
          chunks.push(chunk);
          backlog = Math.max(backlog, this.writableLength - chunk.length);
          setTimeout(done, 2);
        },
      });
      await download(stream);
      expectBytes(Buffer.concat(chunks), BYTES);
      expect(backlog).toBeLessThanOrEqual(2 * MiB);
    });

    test('with end: false leaves the stream open', async () => {
      const target = box.file();
      const stream = createWriteStream(target);
      await download(stream, { end: false });
      expect(stream.writableEnded).toBe(false);
      await new Promise((resolve) => stream.end('more', resolve));
      expect(statSync(target).size).toBe(IMAGE.size + 4);
    });

    test('to a web stream closes it when whole', async () => {
      const chunks = [];
      let whole;
      await download(
        new WritableStream({
          write: (chunk) => void chunks.push(chunk),
          close() {
            whole = Buffer.concat(chunks);
          },
        }),
      );
      expectBytes(whole, BYTES);
    });

    test('to process.stdout leaves it open', async () => {
      const { vol, path } = await box.volume();
      await vol.upload(Buffer.from('the disk'));
      const ending = await spawnChild(
        async ({ virtstream, args: { uri, path, lane } }) => {
          await (await (await virtstream.connect(uri)).volume(path)).download(process.stdout, { lane });
          process.stdout.write(', and more');
        },
        { uri: box.uri, path, lane },
      );
      expect(ending).toMatchObject({ code: 0, stdout: 'the disk, and more', stderr: '' });
    });

    test.each([
      ['a Node stream', (error) => new Writable({ write: (_chunk, _encoding, done) => done(error) })],
      [
        'a Node stream at its end',
        (error) => new Writable({ write: (_chunk, _encoding, done) => done(), final: (done) => done(error) }),
      ],
      ['a web stream', (error) => new WritableStream({ write: () => Promise.reject(error) })],
    ])('passes on the error of %s', async (_, sink) => {
      const { vol, path } = await box.volume(IMAGE);
      const error = new Error('from the sink');
      await expect(vol.download(sink(error), { lane })).rejects.toBe(error);
      await box.released(path);
    });
  });
});
