import { existsSync, readFileSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { useSandbox } from '../support/fixture.js';
import {
  chain,
  createImage,
  defineGuest,
  image,
  imageChain,
  imagePath,
  qemuImg,
  qemuIo,
  startGuest,
} from '../support/guest.js';

const box = useSandbox();
const EMPTY_DRIVE = '<disk type="file" device="cdrom"><target dev="hdc" bus="ide"/></disk>';
const paths = (disk) => disk.chain.map(({ path }) => path);
const byTarget = async (dom) => Object.fromEntries((await dom.disks()).map((disk) => [disk.target, disk]));
const sources = (dom) => box.virsh('domblklist', dom.name);

test.each([
  ['running', startGuest],
  ['stopped', defineGuest],
])('the chains of a %s guest are those that qemu-img sees', async (state, make) => {
  const base = image(box, { format: 'raw', size: 2 << 20, writes: ['write 0 64k'] });
  const middle = image(box, { backing: base, size: 4 << 20, writes: ['write 0 1M'] });
  const tops = { vda: image(box, { backing: middle }), vdb: image(box, { format: 'raw', size: 3 << 20 }) };
  const disks = await byTarget(await make(box, { disks: Object.values(tops), devices: EMPTY_DRIVE }));
  for (const [target, { path }] of Object.entries(tops)) {
    const expected = imageChain(path).map((info) => ({
      path: info.filename,
      format: info.format,
      capacity: info['virtual-size'],
      physical: state === 'running' ? info['actual-size'] : statSync(info.filename).size,
      allocation: state === 'running' ? expect.any(Number) : info['actual-size'],
    }));
    expect(disks[target]).toEqual({
      target,
      device: 'disk',
      readOnly: false,
      complete: true,
      chain: expected,
    });
  }
  expect(disks.hdc).toEqual({ target: 'hdc', device: 'cdrom', readOnly: true, complete: true, chain: [] });
});

test('the chain of a stopped guest follows a change to its images', async () => {
  const [base, top] = chain(box, 2);
  const dom = await defineGuest(box, { disks: [top] });
  expect(paths((await byTarget(dom)).vda)).toEqual([top.path, base.path]);
  qemuImg('rebase', '-b', '', top.path);
  expect(paths((await byTarget(dom)).vda)).toEqual([top.path]);
});

test('a chain that leaves the pools is marked as incomplete', async () => {
  const outside = createImage(join(box.sandbox.dir, box.name()), { backing: image(box) });
  const top = image(box, { backing: outside });
  const { vda } = await byTarget(await defineGuest(box, { disks: [top] }));
  expect([paths(vda), vda.complete]).toEqual([[top.path, outside.path], false]);
});

test('a disk that names a volume has the path of that volume', async () => {
  const { vol, path } = await box.volume();
  const devices = `<disk type="volume"><source pool="${vol.pool}" volume="${vol.name}"/><target dev="vda"/></disk>`;
  expect(paths((await byTarget(await defineGuest(box, { devices }))).vda)).toEqual([path]);
});

test('a snapshot covers every writable disk, and its bases no longer change', async () => {
  const disks = [image(box), image(box, { format: 'raw' })];
  const dom = await startGuest(box, { disks, devices: EMPTY_DRIVE });
  await qemuIo(box, dom, 'vdb', 'write -P 1 0 4k');
  const taken = await dom.snapshotDisks();
  await qemuIo(box, dom, 'vdb', 'write -P 2 0 4k');
  expect(taken).toMatchObject([
    { target: 'vda', base: disks[0].path },
    { target: 'vdb', base: disks[1].path },
  ]);
  for (const { base, overlay } of taken) {
    expect(dirname(overlay)).toBe(dirname(base));
    expect(sources(dom)).toContain(overlay);
    expect(imageChain(overlay).map((info) => info.filename)).toEqual([overlay, base]);
  }
  expect(box.virsh('snapshot-list', '--name', dom.name)).toBe('');
  await qemuIo(box, dom, 'vdb', 'flush');
  const merged = box.file();
  qemuImg('convert', '-U', taken[1].overlay, merged);
  expect([readFileSync(disks[1].path)[0], readFileSync(merged)[0]]).toEqual([1, 2]);
});

test.each([
  ['running', startGuest],
  ['stopped', defineGuest],
])('snapshots of chosen disks of a %s guest stack up', async (_, make) => {
  const disks = [image(box), image(box)];
  const dom = await make(box, { disks });
  const overlay = `${imagePath(box)} <&'>`;
  expect(await dom.snapshotDisks({ disks: { vdb: overlay } })).toEqual([
    { target: 'vdb', base: disks[1].path, overlay },
  ]);
  const [second] = await dom.snapshotDisks({ disks: ['vdb'] });
  const [third] = await dom.snapshotDisks({ disks: ['vdb'] });
  const { vda, vdb } = await byTarget(dom);
  expect(paths(vda)).toEqual([disks[0].path]);
  expect(paths(vdb)).toEqual([third.overlay, second.overlay, overlay, disks[1].path]);
  expect(imageChain(third.overlay).map((info) => info.filename)).toEqual(paths(vdb));
});

test('a snapshot that fails on one disk changes none, and overwrites nothing', async () => {
  const dom = await startGuest(box, { disks: [image(box), image(box)], paused: true });
  const [before, vda, occupied] = [sources(dom), imagePath(box), image(box).path];
  const content = readFileSync(occupied);
  for (const vdb of [occupied, join(imagePath(box), 'no-folder')]) {
    await expect(dom.snapshotDisks({ disks: { vda, vdb } })).rejects.toMatchObject({ name: 'LibvirtError' });
    expect([sources(dom), existsSync(vda)]).toEqual([before, false]);
  }
  expect(readFileSync(occupied).equals(content)).toBe(true);
});

test('a recorded snapshot keeps a domain defined until it is purged', async () => {
  const dom = await defineGuest(box, { disks: [image(box)] });
  await dom.snapshotDisks({ metadata: true });
  await expect(dom.undefine()).rejects.toMatchObject({ code: 'VIR_ERR_OPERATION_INVALID' });
  await dom.undefine({ purge: true });
  expect(box.virsh('list', '--all', '--name')).not.toContain(dom.name);
});
