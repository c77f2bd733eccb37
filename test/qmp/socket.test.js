// The socket client against a real QEMU.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { connectQmp } from 'virtstream';
import { expect, test } from 'vitest';
import { collect } from '../support/check.js';
import { runChild } from '../support/child.js';
import { freeze } from '../support/fixture.js';
import { provoke } from '../support/monitors.js';
import { startQemu } from '../support/qemu.js';

const LOST = { code: 'ERR_CONNECTION_LOST' };

test.each([{ tcp: true }, { pretty: true }])(
  '%o carries many commands, with events between',
  async (options) => {
    const { qmp, child } = await startQemu(options);
    const events = await qmp.events({ names: ['STOP', 'RESUME'] });
    const rounds = Array.from({ length: 100 }, async (_, n) => {
      const [, text] = await Promise.all([qmp.execute(n % 2 ? 'cont' : 'stop'), qmp.human(`print /d ${n}`)]);
      expect(Number(text)).toBe(n);
    });
    await Promise.all(rounds);
    const exited = once(child, 'exit');
    await qmp.execute('quit');
    expect(await collect(events)).toHaveLength(100);
    expect(await exited).toEqual([0, null]);
  },
);

test('a memory dump goes into a file from getfd, and causes DUMP_COMPLETED', async () => {
  const { qmp, dir } = await startQemu();
  const handle = await open(join(dir, 'core'), 'w');
  await qmp.execute('getfd', { fdname: 'core' }, { fd: handle }).finally(() => handle.close());
  const args = { paging: false, protocol: 'fd:core', detach: true, begin: 0, length: 1 << 20 };
  const { result, error } = await provoke(qmp, 'DUMP_COMPLETED', 'dump-guest-memory', args);
  expect([result.status, error]).toEqual(['completed', undefined]);
  const core = readFileSync(join(dir, 'core'));
  expect(core.toString('latin1', 0, 4)).toBe('\x7fELF');
  expect(core.length).toBeGreaterThan(result.total);
});

test('TCP cannot carry a descriptor', async () => {
  const { qmp } = await startQemu({ tcp: true });
  await expect(qmp.execute('getfd', { fdname: 'a' }, { fd: 1 })).rejects.toMatchObject({
    code: 'ERR_UNSUPPORTED',
  });
});

test('a frozen QEMU meets timeouts and signals, and its late answers go to nobody', async () => {
  const { qmp: first, socket, child } = await startQemu();
  await first.close();
  const qmp = await connectQmp(socket, { timeout: 1000 });
  await freeze(child.pid);
  const patient = qmp.human('print /d 0', { timeout: 0 });
  const controller = new AbortController();
  const aborted = qmp.human('print /d 1', { signal: controller.signal }).catch((error) => error);
  await expect(qmp.human('print /d 2', { timeout: 20 })).rejects.toThrow(/20 ms.*human-monitor-command/);
  controller.abort();
  expect(await aborted).toMatchObject({ name: 'AbortError', code: 'ABORT_ERR' });
  await expect(qmp.execute('stop', {}, { signal: controller.signal })).rejects.toMatchObject({
    name: 'AbortError',
  });
  await expect(qmp.human('print /d 3')).rejects.toMatchObject({ code: 'ERR_TIMEOUT' });
  child.kill('SIGCONT');
  expect(Number(await patient)).toBe(0);
  expect(await qmp.execute('query-status', {}, { timeout: 0 })).toMatchObject({ running: true });
});

test('a descriptor that waits behind a full socket can be given up, and leaves nothing half sent', async () => {
  const { qmp, child } = await startQemu();
  await freeze(child.pid);
  const flood = Promise.all(Array.from({ length: 600 }, () => qmp.execute('query-name')));
  const getfd = (timeout) => qmp.execute('getfd', { fdname: 'a' }, { fd: 1, timeout });
  await expect(getfd(50)).rejects.toMatchObject({ code: 'ERR_TIMEOUT' });
  const again = getfd(0);
  child.kill('SIGCONT');
  await Promise.all([flood, again]);
  expect(await qmp.execute('closefd', { fdname: 'a' })).toEqual({});
});

test('a killed QEMU fails all that waits', async () => {
  const { qmp, child } = await startQemu();
  const events = await qmp.events();
  await freeze(child.pid);
  const waits = Promise.allSettled([qmp.execute('stop'), qmp.waitFor('STOP'), events.next()]);
  child.kill('SIGKILL');
  expect((await waits).map(({ reason }) => reason)).toMatchObject([LOST, LOST, LOST]);
  await qmp.closed;
  await expect(qmp.execute('quit')).rejects.toMatchObject(LOST);
});

test('a refused quit does not make a later crash look orderly', async () => {
  const { qmp, child } = await startQemu();
  const events = await qmp.events();
  await expect(qmp.executeUntyped('quit', { now: true })).rejects.toMatchObject({ code: 'ERR_QMP' });
  child.kill('SIGKILL');
  await expect(collect(events)).rejects.toMatchObject(LOST);
});

test('nor does a SHUTDOWN that QEMU outlived', async () => {
  const { qmp, child } = await startQemu({ args: ['-no-shutdown'] });
  const events = await qmp.events();
  await qmp.execute('set-action', { reboot: 'shutdown', shutdown: 'pause' });
  // The chipset's reset register, as the guest would write it.
  await provoke(qmp, 'SHUTDOWN', 'human-monitor-command', { 'command-line': 'o /b 0xcf9 6' });
  await qmp.execute('set-action', { reboot: 'reset' });
  await provoke(qmp, 'RESET', 'system_reset');
  await provoke(qmp, 'RESUME', 'cont');
  child.kill('SIGKILL');
  await expect(collect(events)).rejects.toMatchObject(LOST);
});

test('close rejects what is pending, and QEMU serves the next client', async () => {
  const { qmp, socket } = await startQemu();
  const pending = qmp.execute('query-status').catch((error) => error);
  await qmp.close();
  expect(await pending).toMatchObject({ code: 'ERR_CLOSED' });
  const next = await connectQmp(socket);
  expect(await next.execute('query-status')).toMatchObject({ running: true });
  await next.close();
});

test('a second client is told why it waits', async () => {
  const { qmp, socket } = await startQemu();
  await expect(connectQmp(socket, { timeout: 50 })).rejects.toMatchObject({
    code: 'ERR_TIMEOUT',
    message: expect.stringContaining('one client at a time'),
  });
  await expect(connectQmp(socket, { signal: AbortSignal.timeout(20) })).rejects.toMatchObject({
    name: 'AbortError',
  });
  expect(await qmp.execute('query-status')).toMatchObject({ running: true });
});

test('a bad address rejects', async () => {
  const { dir } = await startQemu();
  await expect(connectQmp(join(dir, 'missing'))).rejects.toMatchObject({ code: 'ENOENT' });
  await expect(connectQmp({})).rejects.toMatchObject({ code: 'ERR_INVALID_ARG_TYPE' });
});

test('a command that QEMU cannot parse fails alone, though its answer has no id', async () => {
  const { qmp } = await startQemu();
  const results = await Promise.allSettled(
    ['print /d 1', '\uffff', 'print /d 3'].map((line) => qmp.human(line)),
  );
  expect(results.map(({ value, reason }) => reason?.code ?? Number(value))).toEqual([1, 'ERR_QMP', 3]);
});

test('values that would change on the way are refused', async () => {
  const { qmp } = await startQemu();
  const circular = {};
  circular.self = circular;
  for (const [code, values] of Object.entries({
    ERR_OUT_OF_RANGE: [2 ** 53, Number.NaN, 2n ** 64n, -(2n ** 63n) - 1n],
    ERR_INVALID_ARG_TYPE: [new Map(), [undefined], () => {}],
    ERR_INVALID_ARG_VALUE: ['\ud800', circular],
  }))
    for (const value of values)
      await expect(qmp.execute('balloon', { value })).rejects.toMatchObject({ code });
});

test('the process lives while it waits, and exits with an idle monitor open', async () => {
  const { qmp, socket } = await startQemu();
  await qmp.close();
  const result = await runChild(
    async ({ virtstream, args }) => {
      const monitor = await virtstream.connectQmp(args.socket, { timeout: 600_000 });
      globalThis.kept = [monitor, await monitor.events()];
      const stopped = monitor.waitFor('STOP');
      await monitor.execute('stop');
      return (await stopped).event;
    },
    { socket },
  );
  expect(result).toBe('STOP');
});
