import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import {
  expectSameContent,
  filesInXml,
  flatCopy,
  guestWithChain,
  hasJob,
  keepWriting,
} from '../support/block-jobs.js';
import { rejection } from '../support/check.js';
import { useSandbox } from '../support/fixture.js';
import { qemuIo } from '../support/guest.js';

const EXAMPLE = fileURLToPath(new URL('../../examples/live-backup.js', import.meta.url));
const box = useSandbox();
const backUp = (dom, file) =>
  promisify(execFile)(process.execPath, [EXAMPLE, box.uri, dom.name, 'vda', file]);

async function guestInPool() {
  const guest = await guestWithChain(box, 2, { persistent: true, paused: false, boot: 'echo' });
  const expected = flatCopy(box, guest.top);
  await box.pool.refresh();
  const files = readdirSync(box.sandbox.poolDir);
  const expectAsFound = () => {
    expect(filesInXml(box, guest.dom)).toEqual(guest.paths);
    expect(filesInXml(box, guest.dom, '--inactive').at(-1)).toBe(guest.top);
    expect(hasJob(box, guest.dom)).toBe(false);
    expect(readdirSync(box.sandbox.poolDir)).toEqual(files);
  };
  return { ...guest, expected, expectAsFound };
}

test('saves what the guest has written, and leaves its chain as it was', async () => {
  const { dom, top, expectAsFound } = await guestInPool();
  await qemuIo(box, dom, 'vda', 'write -P 99 5M 64k');
  const file = box.file();
  expect(await backUp(dom, file)).toMatchObject({ stdout: expect.stringContaining(file), stderr: '' });
  expectAsFound();
  await dom.destroy();
  expectSameContent(file, top);
});

test('restores the chain, with every write, when the download fails', async () => {
  const { dom, top, expected, expectAsFound } = await guestInPool();
  const writer = keepWriting(box, dom);
  const failure = await rejection(backUp(dom, join(box.file(), 'no-such-folder', 'backup.img')));
  await writer.stop(expected);
  expect(failure).toMatchObject({ code: 1, stderr: expect.stringContaining('ENOENT') });
  expectAsFound();
  await dom.destroy();
  expectSameContent(top, expected);
});
