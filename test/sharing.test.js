// Work that shares a volume, a connection or a buffer with other work.
import { readFileSync } from 'node:fs';
import { mkdir, symlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { finished } from 'node:stream/promises';
import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';
import { expectBytes, expectFile, flatten, rejection } from './support/check.js';
import { bytesOf, dense, KiB, MiB, pattern, sparse } from './support/data.js';
import { LANES, useSandbox } from './support/fixture.js';

const box = useSandbox();

describe.each(LANES)('on the %s lane', (lane) => {
  test('one producer can feed two write streams that both grow a volume', async () => {
    const { vol, path } = await box.volume();
    const image = sparse(
      4 * MiB,
      [0, 1, 2, 3].map((index) => [index * MiB + 512 * KiB, 256 * KiB]),
    );
    const bytes = bytesOf(image);
    const streams = [0, 2 * MiB].map((offset) => ({
      offset,
      stream: vol.createWriteStream({ lane, offset }),
    }));
    for (let at = 0; at < 2 * MiB; at += 512 * KiB) {
      for (const { offset, stream } of streams) {
        await promisify(stream.write).call(stream, bytes.subarray(offset + at, offset + at + 512 * KiB));
      }
    }
    await Promise.all(streams.map(({ stream }) => finished(stream.end())));
    expectFile(path, image);
  });

  test('the buffer of each extent can be transferred away', async () => {
    const image = sparse(8 * MiB, [
      [0, 4 * KiB],
      [MiB, 8 * KiB],
      [2 * MiB, 1536 * KiB],
      [6 * MiB, 4 * KiB],
    ]);
    const { vol } = await box.volume(image);
    const extents = [];
    for await (const extent of vol.extents({ lane })) {
      extents.push(structuredClone(extent, { transfer: extent.data ? [extent.data.buffer] : [] }));
    }
    expectBytes(flatten(extents), bytesOf(image));
  });

  test('uploads that end with their connection each get an error of their own', async () => {
    const conn = await box.connect();
    const waiting = [];
    const start = async (size) => {
      const vol = await conn.volume((await box.volume()).path);
      await new Promise((reached) => {
        async function* source() {
          yield pattern(0, size);
          yield pattern(size, MiB / 2);
          reached();
          await new Promise(() => {});
        }
        waiting.push(rejection(vol.upload(source(), { lane })));
      });
    };
    await start(1000);
    await start(6 * MiB);
    await conn.close();
    const [small, large] = await Promise.all(waiting);
    expect(small.resumeAt).toBeLessThan(MiB);
    expect(large.resumeAt).toBeGreaterThanOrEqual(MiB);
  });
});

test('a download to a path with ".." behind a link goes where open() would', async () => {
  const { vol } = await box.volume(dense(KiB));
  const other = box.file(dense(10, 1));
  const folder = dirname(other);
  await mkdir(join(folder, 'a/b'), { recursive: true });
  await symlink('a/b', join(folder, 'link'));
  await vol.download(`${folder}/link/../disk.img`);
  expectBytes(readFileSync(join(folder, 'a/disk.img')), pattern(0, KiB));
  expectFile(other, dense(10, 1));
});
