// What is particular to dom.qmp(). commands.test.js and events.test.js run through libvirt too.
//
// libvirt does not allow:
// - dump-guest-memory: libvirtd 9.0 crashes on the DUMP_COMPLETED of a dump that it did not start;
// - qmp_capabilities, since it has negotiated them itself;
// - a monitor of a domain that is not running, or one that outlasts the run;
// - two commands at once: it holds the domain's lock for each, so they go one after the other.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { collect } from '../support/check.js';
import { runChild } from '../support/child.js';
import { freeze, useSandbox } from '../support/fixture.js';
import { defineGuest, imagePath, startGuest } from '../support/guest.js';
import { provoke } from '../support/monitors.js';

const box = useSandbox();
const CLOSED = { code: 'ERR_CLOSED' };

test('listening does not taint the domain, and a command does', async () => {
  const dom = await startGuest(box);
  const qmp = await dom.qmp();
  const stopped = qmp.waitFor('STOP');
  box.virsh('suspend', dom.name);
  await stopped;
  expect(box.virsh('dominfo', dom.name)).not.toMatch(/tainted.*monitor/);
  expect(await qmp.execute('query-status')).toMatchObject({ status: 'paused' });
  expect(box.virsh('dominfo', dom.name)).toMatch(/tainted.*monitor/);
  await expect(qmp.execute('qmp_capabilities')).rejects.toMatchObject({ class: 'CommandNotFound' });
});

test("a memory dump is refused, and libvirt's own causes DUMP_COMPLETED", async () => {
  const dom = await startGuest(box);
  const qmp = await dom.qmp();
  const path = imagePath(box);
  const refusal = { code: 'ERR_UNSUPPORTED', message: expect.stringContaining('virsh dump') };
  await expect(
    qmp.execute('dump-guest-memory', { paging: false, protocol: `file:${path}` }),
  ).rejects.toMatchObject(refusal);
  await expect(qmp.human(` dump-guest-memory ${path}`)).rejects.toMatchObject(refusal);
  const completed = qmp.waitFor('DUMP_COMPLETED');
  box.virsh('dump', '--memory-only', dom.name, path);
  expect((await completed).data.result.status).toBe('completed');
});

test('a monitor belongs to one run of one domain', async () => {
  const dom = await defineGuest(box);
  await expect(dom.qmp()).rejects.toMatchObject(CLOSED);
  await dom.start();
  const qmp = await dom.qmp();
  const events = await qmp.events({ names: ['STOP', 'POWERDOWN'] });
  const other = await startGuest(box);
  box.virsh('suspend', other.name);
  box.virsh('destroy', other.name);
  await provoke(qmp, 'POWERDOWN', 'system_powerdown');
  box.virsh('destroy', dom.name);
  expect(await collect(events)).toMatchObject([{ event: 'POWERDOWN' }]);
  await dom.start();
  await expect(qmp.execute('query-status')).rejects.toMatchObject(CLOSED);
});

test('a frozen QEMU meets timeouts, signals and close, and does not block the connection', async () => {
  const dom = await startGuest(box);
  const [qmp, other] = [await dom.qmp(), await dom.qmp()];
  const [{ 'thread-id': thread }] = await qmp.execute('query-cpus-fast');
  const pid = Number(/^Tgid:\s*(\d+)/m.exec(readFileSync(`/proc/${thread}/status`, 'utf8'))[1]);
  try {
    await freeze(pid);
    await expect(qmp.human('print /d 1', { timeout: 200 })).rejects.toMatchObject({ code: 'ERR_TIMEOUT' });
    const pending = other.human('print /d 2').catch((error) => error);
    await expect(qmp.human('print /d 3', { signal: AbortSignal.timeout(200) })).rejects.toMatchObject({
      name: 'AbortError',
    });
    expect((await box.conn.pool(box.sandbox.pool)).name).toBe(box.sandbox.pool);
    await other.close();
    expect(await pending).toMatchObject(CLOSED);
  } finally {
    process.kill(pid, 'SIGCONT');
  }
  expect(Number(await qmp.human('print /d 4'))).toBe(4);
});

test('a monitor ends with its connection, and lets an idle process exit', async () => {
  const conn = await box.connect();
  const dom = await startGuest(box, { conn });
  const qmp = await dom.qmp();
  const [events, waiting] = [await qmp.events({ names: ['STOP'] }), qmp.waitFor('STOP')];
  await conn.close();
  await qmp.closed;
  expect(await collect(events)).toEqual([]);
  await expect(waiting).rejects.toMatchObject(CLOSED);
  await expect(qmp.execute('stop')).rejects.toMatchObject(CLOSED);

  const result = await runChild(
    async ({ virtstream, args }) => {
      const monitor = await (await (await virtstream.connect(args.uri)).domain(args.name)).qmp();
      globalThis.kept = [monitor, await monitor.events()];
      const stopped = monitor.waitFor('STOP');
      await monitor.execute('stop');
      return (await stopped).event;
    },
    { uri: box.uri, name: dom.name },
  );
  expect(result).toBe('STOP');
});
