import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { root, typeErrors } from '../support/typecheck.js';

vi.setConfig({ testTimeout: 30_000 });

const check = (body) =>
  typeErrors({
    'use.ts': `
      import type { Qmp, QmpEvent } from 'virtstream';
      import type * as qemu from 'virtstream/qemu';
      declare const qmp: Qmp;
      ${body}`,
  });

test('commands take their arguments and give their results', async () => {
  const errors = await check(`
    qmp.execute('stop');
    qmp.execute('stop', {}, { timeout: 1 });
    qmp.execute('eject', { id: 'cd' });
    qmp.execute('balloon', { value: 2n ** 60n });
    qmp.execute('device_add', { driver: 'e1000', netdev: 'n', bootindex: 1 });
    qmp.execute('netdev_add', { type: 'user', id: 'n', restrict: true });
    qmp.execute('qom-set', { path: '/', property: 'p', value: [{ any: null }] });
    qmp.execute('blockdev-add', { driver: 'qcow2', file: 'node', backing: null });
    qmp.execute('blockdev-add', { driver: 'raw', file: { driver: 'nbd', server: { type: 'unix', path: 'p' } } });
    (await qmp.execute('query-status')) satisfies qemu.QueryStatusResult;
    (await qmp.execute('query-block')) satisfies qemu.QueryBlockItem[];
    (await qmp.execute('query-balloon')).actual satisfies number | bigint;`);
  expect(errors).toBe('');
});

test('each wrong name, argument or use of a result is an error', async () => {
  const mistakes = [
    `qmp.execute('stpo');`,
    `qmp.execute('stop', { now: true });`,
    `qmp.execute('balloon');`,
    `qmp.execute('balloon', { value: '1' });`,
    `qmp.execute('eject', { id: 'cd', froce: true });`,
    `qmp.execute('device_add', { id: 'no-driver' });`,
    `qmp.execute('netdev_add', { type: 'usre', id: 'n' });`,
    `qmp.execute('netdev_add', { type: 'user', id: 'n', ifname: 'tap0' });`,
    `qmp.execute('blockdev-add', { driver: 'raw', file: null });`,
    `qmp.execute('blockdev-add', { driver: 'raw', file: { driver: 'file' } });`,
    `(await qmp.execute('query-balloon')).actual satisfies number;`,
    `(await qmp.execute('query-name')).name.length;`,
    `(await qmp.execute('query-status')).status === 'asleep';`,
    `qmp.waitFor('STOPPED');`,
    `qmp.events({ names: ['STOPPED'] });`,
    `(await qmp.waitFor('SHUTDOWN')).data.device;`,
  ];
  expect(await check(mistakes.map((line) => `// @ts-expect-error\n${line}`).join('\n'))).toBe('');
  expect(await check(mistakes[0])).toContain('stpo');
});

test('every event can be awaited, and its name narrows its data', async () => {
  const source = readFileSync(join(root, 'lib/qmp/generated/schema.ts'), 'utf8');
  const events = [...source.matchAll(/^ {4}([A-Z][A-Z\d_]*): (\w+);$/gm)];
  const errors = await check(`
    ${events.map(([, name, type]) => `(await qmp.waitFor('${name}')).data satisfies qemu.${type};`).join('\n')}
    for await (const each of await qmp.events()) {
      switch (each.event) {
        ${events.map(([, name, type]) => `case '${name}': each.data satisfies qemu.${type}; break;`).join('\n')}
        case 'overflow': each.data.dropped; break;
        default: each satisfies never;
      }
    }
    declare const event: QmpEvent;
    if (event.event === 'SHUTDOWN') event.data.guest satisfies boolean;
    if (event.event === 'BLOCK_JOB_COMPLETED') event.data.error satisfies string | undefined;`);
  expect(errors).toBe('');
});
