import { randomUUID } from 'node:crypto';
import { expect, test } from 'vitest';
import { until, useSandbox } from '../support/fixture.js';
import { defineGuest, diskXml, image, planGuest, startGuest } from '../support/guest.js';

const box = useSandbox();
const names = () => box.virsh('list', '--all', '--name').split('\n');

test('a domain is listed, and found by its name or UUID', async () => {
  const { name, uuid } = await defineGuest(box, { name: `a <b> & 'c'` });
  expect(uuid).toBe(box.virsh('domuuid', name));
  for (const key of [name, uuid, uuid.toUpperCase(), uuid.replaceAll('-', '')]) {
    expect(await box.conn.domain(key)).toMatchObject({ name, uuid });
  }
  expect(await box.conn.domains()).toMatchObject([{ name, uuid }]);
});

test('a name that looks like a UUID is found', async () => {
  const { name, uuid } = await defineGuest(box, { name: randomUUID() });
  expect((await box.conn.domain(name)).uuid).toBe(uuid);
});

test('a missing domain and bad XML give the errors of libvirt', async () => {
  for (const key of ['nobody', randomUUID()]) {
    await expect(box.conn.domain(key)).rejects.toMatchObject({ code: 'VIR_ERR_NO_DOMAIN' });
  }
  await expect(box.conn.defineDomain('<domain')).rejects.toMatchObject({ code: 'VIR_ERR_XML_DETAIL' });
});

test('each step of a life shows in the state and its reason', async () => {
  const dom = await defineGuest(box);
  const steps = [
    [() => dom.start({ paused: true }), 'paused', 'user'],
    [() => dom.resume(), 'running', 'unpaused'],
    [() => dom.suspend(), 'paused', 'user'],
    [() => dom.destroy(), 'shutoff', 'destroyed'],
    [() => dom.start(), 'running', 'booted'],
  ];
  for (const [step, state, reason] of steps) {
    await step();
    expect(await dom.state()).toEqual({ state, reason });
    expect(box.virsh('domstate', '--reason', dom.name).replaceAll(' ', '')).toBe(`${state}(${reason})`);
  }
  await expect(dom.start()).rejects.toMatchObject({ code: 'VIR_ERR_OPERATION_INVALID' });
  await dom.undefine();
  expect(names()).toContain(dom.name);
  await dom.destroy();
  expect(names()).not.toContain(dom.name);
});

test('a transient domain is gone once it stops', async () => {
  const dom = await box.conn.createDomain(planGuest(box).xml, { paused: true });
  expect(box.virsh('domstate', dom.name)).toBe('paused');
  await dom.destroy();
  await expect(dom.state()).rejects.toMatchObject({ code: 'VIR_ERR_NO_DOMAIN' });
});

test('shutdown only asks, and reset restarts the processor', async () => {
  const dom = await startGuest(box);
  const registers = () => box.virsh('qemu-monitor-command', dom.name, '--hmp', 'info registers');
  await until(() => expect(registers()).toMatch(/EIP=00007c/));
  await dom.shutdown();
  expect(box.virsh('domstate', dom.name)).toBe('running');
  await dom.suspend();
  await dom.reset();
  await until(() => expect(registers()).toMatch(/EIP=0000fff0/));
});

test('a device goes into the running guest, its definition, or both', async () => {
  const dom = await startGuest(box, {
    persistent: true,
    paused: true,
    devices: '<controller type="scsi" model="virtio-scsi"/>',
  });
  const disk = image(box);
  // Unplugging a SCSI disk needs no help from the guest.
  const xml = diskXml({ ...disk, target: 'sda' }).replace('"virtio"', '"scsi"');
  const where = async () =>
    [await dom.xml(), await dom.xml({ inactive: true })].map((x) => x.includes(disk.path));
  await dom.attachDevice(xml);
  expect(box.virsh('domblklist', dom.name)).toContain(disk.path);
  expect(await where()).toEqual([true, false]);
  await dom.attachDevice(xml, { affect: 'config' });
  expect(await where()).toEqual([true, true]);
  await dom.detachDevice(xml, { affect: 'both' });
  await until(async () => expect(await where()).toEqual([false, false]));
});

test('wrong arguments reject, and are named', async () => {
  const dom = await defineGuest(box);
  const calls = {
    nameOrUuid: () => box.conn.domain(7),
    xml: () => dom.attachDevice(),
    affect: () => dom.detachDevice('<disk/>', { affect: 'all' }),
    paused: () => dom.start({ paused: 1 }),
    path: () => dom.save('relative'),
    format: () => dom.coreDump(box.file(), { format: 'zip' }),
    disks: () => dom.snapshotDisks({ disks: ['vdq'] }),
    'disks.vda': () => dom.snapshotDisks({ disks: { vda: 'relative' } }),
  };
  for (const [name, call] of Object.entries(calls)) {
    await expect(call()).rejects.toMatchObject({
      name: 'TypeError',
      message: expect.stringContaining(`"${name}"`),
    });
  }
});
