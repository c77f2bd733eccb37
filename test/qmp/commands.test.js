// Commands against a real QEMU, over both transports. libvirt.test.js has what libvirt does not allow.
import { readFileSync } from 'node:fs';
import { open as openFile } from 'node:fs/promises';
import { QmpError } from 'virtstream';
import { describe, expect, onTestFinished, test } from 'vitest';
import { until } from '../support/fixture.js';
import { provoke, useMonitors } from '../support/monitors.js';

async function writable(path) {
  const handle = await openFile(path, 'r+');
  onTestFinished(() => handle.close());
  return handle;
}

/** Where the BIOS has put a PCI device's first region. */
const regionOf = (qmp, id) =>
  until(async () => {
    const [{ devices }] = await qmp.execute('query-pci');
    const { address } = devices.find((device) => device.qdev_id === id).regions[0];
    expect(address).toBeGreaterThan(0);
    return address;
  });

/** The number at the end of what a line of the human monitor prints. */
const peek = async (qmp, line) => Number((await qmp.human(line)).trim().split(' ').at(-1));

describe.each(useMonitors())('over %s', (_name, open) => {
  test('stop and cont change the status, in the order of the calls', async () => {
    const { qmp } = await open();
    const names = ['stop', 'query-status', 'cont', 'query-status'];
    const replies = await Promise.all(names.map((name) => qmp.execute(name)));
    expect(replies).toMatchObject([{}, { status: 'paused' }, {}, { status: 'running' }]);
  });

  test('many commands in flight each get their own answer', async () => {
    const { qmp } = await open();
    const numbers = Array.from({ length: 100 }, (_, n) => n);
    expect(await Promise.all(numbers.map((n) => peek(qmp, `print /d ${n}`)))).toEqual(numbers);
  });

  test('a refusal is a QmpError, and the monitor goes on', async () => {
    const { qmp } = await open();
    const error = await qmp.execute('device_del', { id: 'größe-💾' }).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(QmpError);
    expect(error).toMatchObject({
      code: 'ERR_QMP',
      class: 'DeviceNotFound',
      command: 'device_del',
      description: "Device 'größe-💾' not found",
    });
    await expect(qmp.executeUntyped('query-cpus')).rejects.toMatchObject({ class: 'CommandNotFound' });
    expect(await qmp.execute('query-status')).toMatchObject({ running: true });
  });

  test('supports asks the running QEMU', async () => {
    const { qmp } = await open();
    expect(await qmp.supports('query-cpus-fast')).toBe(true);
    expect(await qmp.supports('query-cpus')).toBe(false);
  });

  test('human gives the text, also of an error', async () => {
    const { qmp } = await open();
    expect(await qmp.human('info status')).toMatch(/^VM status: running/);
    expect(await qmp.human('nonsense')).toMatch(/unknown command/);
  });

  test.each([2 ** 53 - 1, 2n ** 53n + 1n, 2n ** 64n - 1n])(
    'the integer %s is exact both ways',
    async (value) => {
      const { qmp } = await open();
      await qmp.execute('migrate-set-parameters', { 'max-postcopy-bandwidth': value });
      expect(await qmp.human('info migrate_parameters')).toContain(`max-postcopy-bandwidth: ${value}`);
      expect((await qmp.execute('query-migrate-parameters'))['max-postcopy-bandwidth']).toBe(value);
    },
  );

  test('balloon asks the guest for the difference', async () => {
    const { qmp } = await open();
    const port = await regionOf(qmp, 'balloon');
    await qmp.execute('balloon', { value: 24 << 20 });
    // The wanted number of pages follows the 20 bytes of virtio's header. No driver is there to give them.
    expect(await peek(qmp, `i /w ${port + 20}`)).toBe((8 << 20) / 4096);
    expect(await qmp.execute('query-balloon')).toEqual({ actual: 32 << 20 });
  });

  test("set_link shows in the card's status register", async () => {
    const { qmp } = await open();
    const status = (await regionOf(qmp, 'nic')) + 8;
    const isUp = async () => ((await peek(qmp, `xp /1wx ${status}`)) & 2) !== 0;
    expect(await isUp()).toBe(true);
    await qmp.execute('set_link', { name: 'nic', up: false });
    expect(await isUp()).toBe(false);
  });

  test('a netdev is added and deleted', async () => {
    const { qmp } = await open();
    await qmp.execute('netdev_add', { type: 'hubport', id: 'second', hubid: 1 });
    expect(await qmp.human('info network')).toContain('second');
    await qmp.execute('netdev_del', { id: 'second' });
    expect(await qmp.human('info network')).not.toContain('second');
  });

  test('a device is added with its own properties, and deleted', async () => {
    const { qmp } = await open();
    const serial = () => qmp.execute('qom-get', { path: '/machine/peripheral/extra', property: 'serial' });
    await qmp.execute('device_add', { driver: 'scsi-cd', id: 'extra', bus: 'scsi.0', serial: 'abc' });
    expect(await serial()).toBe('abc');
    const deleted = await provoke(qmp, 'DEVICE_DELETED', 'device_del', { id: 'extra' });
    expect(deleted).toEqual({ device: 'extra', path: '/machine/peripheral/extra' });
    await expect(serial()).rejects.toMatchObject({ class: 'DeviceNotFound' });
  });

  test('a medium is changed and ejected', async () => {
    const { qmp, file } = await open();
    const medium = async () =>
      (await qmp.execute('query-block')).find(({ qdev }) => qdev === 'cd').inserted?.file;
    for (const name of ['one.iso', 'two.iso']) {
      const filename = file(name, Buffer.alloc(1 << 16));
      await qmp.execute('blockdev-change-medium', { id: 'cd', filename, format: 'raw' });
      expect(await medium()).toBe(filename);
    }
    const moved = await provoke(qmp, 'DEVICE_TRAY_MOVED', 'eject', { id: 'cd' });
    expect(moved).toMatchObject({ id: 'cd', 'tray-open': true });
    expect(await medium()).toBeUndefined();
  });

  test('screendump writes a whole picture', async () => {
    const { qmp, file } = await open();
    const filename = file('screen.ppm');
    await qmp.execute('screendump', { filename });
    const picture = readFileSync(filename, 'latin1');
    const [header, width, height] = /^P6\n(\d+) (\d+)\n255\n/.exec(picture);
    expect(picture.length).toBe(header.length + width * height * 3);
  });

  test("pmemsave writes the guest's memory", async () => {
    const { qmp, file } = await open();
    const filename = file('bios');
    await qmp.execute('pmemsave', { val: 2 ** 32 - (1 << 17), size: 1 << 17, filename });
    expect(readFileSync(filename).length).toBe(1 << 17);
    expect(readFileSync(filename).includes('SeaBIOS')).toBe(true);
  });

  test('add-fd keeps each descriptor with its command, among others in flight', async () => {
    const { qmp, file } = await open();
    const sets = [101, 102, 103];
    const handles = await Promise.all(
      sets.map((set) => writable(file(`set${set}`, Buffer.alloc(set * 512)))),
    );
    await Promise.all(
      sets.flatMap((set, n) => [
        qmp.execute('query-status'),
        qmp.execute('add-fd', { 'fdset-id': set }, { fd: handles[n].fd }),
      ]),
    );
    for (const set of sets) {
      const node = { 'node-name': `set${set}` };
      await qmp.execute('blockdev-add', { driver: 'file', filename: `/dev/fdset/${set}`, ...node });
      const nodes = await qmp.execute('query-named-block-nodes');
      expect(nodes.find((each) => each['node-name'] === `set${set}`).image['virtual-size']).toBe(set * 512);
      await qmp.execute('blockdev-del', node);
    }
  });

  test('a descriptor that is missing or closed fails that command alone', async () => {
    const { qmp } = await open();
    await expect(qmp.execute('getfd', { fdname: 'none' })).rejects.toBeInstanceOf(QmpError);
    await expect(qmp.execute('getfd', { fdname: 'none' }, { fd: 99_999 })).rejects.toMatchObject({
      code: 'EBADF',
    });
    expect(await qmp.execute('query-status')).toMatchObject({ running: true });
  });

  test('a migration into a file from getfd is cancelled, and another completes', async () => {
    const { qmp, file } = await open();
    const reach = (status, command, args) =>
      provoke(qmp, 'MIGRATION', command, args, ({ data }) => data.status === status);
    async function migrate(name, bandwidth, status) {
      const path = file(name);
      await qmp.execute('migrate-set-parameters', { 'max-bandwidth': bandwidth });
      await qmp.execute('getfd', { fdname: name }, { fd: await writable(path) });
      await reach(status, 'migrate', { uri: `fd:${name}` });
      return path;
    }
    await qmp.execute('migrate-set-capabilities', { capabilities: [{ capability: 'events', state: true }] });
    await migrate('slow', 1000, 'active');
    await reach('cancelled', 'migrate_cancel');
    expect(await qmp.execute('query-migrate')).toMatchObject({ status: 'cancelled' });

    const path = await migrate('fast', 1 << 30, 'completed');
    expect(readFileSync(path).toString('latin1', 0, 4)).toBe('QEVM');
    await until(async () =>
      expect(await qmp.execute('query-status')).toMatchObject({ status: 'postmigrate' }),
    );
    await qmp.execute('cont');
  });
});
