// QEMU's real answers are written out as TypeScript, and tsc judges them by the generated types.
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { inspect, promisify } from 'node:util';
import { connectQmp, QmpError } from 'virtstream';
import { expect, onTestFinished, test } from 'vitest';
import { useSandbox } from '../support/fixture.js';
import { startGuest } from '../support/guest.js';
import { startQemu } from '../support/qemu.js';
import { root, typeErrors } from '../support/typecheck.js';

const box = useSandbox();

async function qmpTypes(...args) {
  const command = [join(root, 'dist/cli/main.cjs'), 'qmp-types', ...args];
  return (await promisify(execFile)(process.execPath, command)).stdout;
}

const literal = (value) => inspect(value, { depth: null, maxArrayLength: null, maxStringLength: null });

async function expectQueriesToFit(qmp, types) {
  const schema = await qmp.execute('query-qmp-schema');
  const members = (id) => schema.find((each) => each.name === id).members;
  const queries = schema
    .filter((each) => each['meta-type'] === 'command' && each.name.startsWith('query-'))
    .filter((each) => members(each['arg-type']).every((member) => 'default' in member));
  const answers = [];
  for (const { name } of queries) {
    await qmp.execute(name).then(
      (value) => answers.push(`(${literal(value)}) satisfies QemuSchema['commands']['${name}']['result'];`),
      (error) => expect(error, name).toBeInstanceOf(QmpError),
    );
  }
  expect(answers.length).toBeGreaterThan(40);
  const use = `import type { QemuSchema } from './mine.js';\n${answers.join('\n')}`;
  expect(await typeErrors({ 'mine.ts': types, 'use.ts': use })).toBe('');
}

test('on a socket, every query gives what its type says, or a QmpError', async () => {
  const args = ['-blockdev', 'null-co,node-name=disk', '-device', 'virtio-blk,drive=disk'];
  const { qmp: first, socket } = await startQemu({ args });
  await first.close();
  const types = await qmpTypes('--socket', socket);
  const qmp = await connectQmp(socket);
  onTestFinished(() => qmp.close());
  await expectQueriesToFit(qmp, types);
});

test('through libvirt, every query gives what its type says, or a QmpError', async () => {
  const dom = await startGuest(box);
  const qmp = await dom.qmp();
  onTestFinished(() => qmp.close());
  await expectQueriesToFit(qmp, await qmpTypes());
});
