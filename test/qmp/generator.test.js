import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { generateTypes } from '../../lib/qmp/generate/generate.ts';
import { root, typeErrors } from '../support/typecheck.js';

const qmpTypes = (...args) =>
  spawnSync(process.execPath, [join(root, 'dist/cli/main.cjs'), 'qmp-types', ...args], {
    encoding: 'utf8',
    env: { ...process.env, LIBVIRT_DEFAULT_URI: 'nonesuch:///' },
  });

describe('virtstream qmp-types', () => {
  test('prints a module for connectQmp, which is the checked-in one if the versions agree', async () => {
    const { status, stdout, stderr } = qmpTypes();
    expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
    const [header] = stdout.split('\n');
    expect(header).toMatch(/@generated .* QEMU \d+\.\d+\.\d+/);
    const checkedIn = readFileSync(join(root, 'lib/qmp/generated/schema.ts'), 'utf8');
    if (checkedIn.startsWith(header)) expect(checkedIn).toBe(stdout);
    const use = `
      import { connectQmp } from 'virtstream';
      import type { QemuSchema } from './mine.js';
      const qmp = await connectQmp<QemuSchema>('qmp.sock');
      (await qmp.execute('query-status')).running satisfies boolean;
      // @ts-expect-error
      qmp.execute('query-nothing');`;
    expect(await typeErrors({ 'mine.ts': stdout, 'use.ts': use })).toBe('');
  }, 30_000);

  test.each([
    [['--qemu', join(root, 'no-such-qemu')], 1, /ENOENT/],
    [['--qemu', 'false'], 1, /gave no QMP schema: it ended with status 1/],
    [['--qemu', 'echo'], 1, /gave no QMP schema: it printed/],
    [['--socket', 'no-such.sock'], 1, /ENOENT/],
    [['--qemu', 'a', '--socket', 'b'], 2, /cannot be used with/],
  ])('prints only an error for %j', (args, status, message) => {
    expect(qmpTypes(...args)).toMatchObject({ status, stdout: '', stderr: expect.stringMatching(message) });
  });
});

describe('generateTypes', () => {
  const object = (name, members, more) => ({ name, 'meta-type': 'object', members, ...more });
  const command = (name, args, more) => ({
    name,
    'meta-type': 'command',
    'arg-type': args,
    'ret-type': '0',
    ...more,
  });
  const schema = [
    { name: 'int', 'meta-type': 'builtin', 'json-type': 'int' },
    { name: 'kinds', 'meta-type': 'enum', values: ['plain', 'nested'] },
    object('0', []),
    object('1', [{ name: 'kind', type: 'kinds' }], {
      tag: 'kind',
      variants: [{ case: 'nested', type: '2' }],
    }),
    object('2', [{ name: 'inner', type: 'kinds' }], {
      tag: 'inner',
      variants: [{ case: 'nested', type: '3' }],
    }),
    object('3', [{ name: 'size', type: 'int' }]),
    object('4', [{ name: 'old-size', type: 'int', default: null, features: ['deprecated'] }]),
    command('do-it', '1'),
    command('do_it', '4', { features: ['deprecated'] }),
  ];

  test('keeps apart names that collide, and narrows a union that is a variant of another', async () => {
    const use = `
      import type { DoItArguments, DoItArguments2 } from './mine.js';
      ({ kind: 'plain' }) satisfies DoItArguments;
      ({ kind: 'nested', inner: 'nested', size: 1n }) satisfies DoItArguments;
      // @ts-expect-error
      ({ kind: 'nested', inner: 'nested' }) satisfies DoItArguments;
      ({ 'old-size': 1 }) satisfies DoItArguments2;`;
    expect(await typeErrors({ 'mine.ts': generateTypes(schema, '1.0.0'), 'use.ts': use })).toBe('');
  }, 30_000);

  test('marks deprecated commands and members', () => {
    const marked = generateTypes(schema, '1.0.0').matchAll(/@deprecated \*\/\s+(\S+):/g);
    expect([...marked].map((match) => match[1])).toEqual(['do_it', "'old-size'?"]);
  });

  test('does not depend on the order of the schema', () => {
    expect(generateTypes(schema.toReversed(), '1.0.0')).toBe(generateTypes(schema, '1.0.0'));
  });

  test('refuses a schema that lacks a type', () => {
    expect(() => generateTypes(schema.slice(1), '1.0.0')).toThrow(/'int' but does not define it/);
  });
});
