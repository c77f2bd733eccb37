// What a real QEMU cannot be made to send, from a scripted peer.
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setImmediate as turn } from 'node:timers/promises';
import { connectQmp } from 'virtstream';
import { expect, onTestFinished, test } from 'vitest';

const GREETING = '{"QMP":{"version":{},"capabilities":[]}}\r\n';
const TRICKY = 'é€💾 "}]{[ \\';
const reply = (id, value) => JSON.stringify({ return: value, id });
const event = (data) =>
  JSON.stringify({ event: 'STOP', data, timestamp: { seconds: 1, microseconds: 999_999 } });

/** A monitor whose peer calls `answer(socket, id)` for each command after the negotiation. */
async function scripted(answer, { greeting = GREETING, ...options } = {}) {
  const dir = mkdtempSync(join(tmpdir(), 'virtstream-test-'));
  const server = createServer((socket) => {
    socket.on('error', () => {}).write(greeting);
    const lines = createInterface({ input: socket }).on('error', () => {});
    lines.on('line', (line) => {
      const { execute, id } = JSON.parse(line);
      if (execute === 'qmp_capabilities') socket.write(reply(id, {}));
      else answer(socket, id);
    });
  });
  let qmp;
  onTestFinished(async () => {
    await qmp?.close();
    server.close();
    rmSync(dir, { recursive: true, force: true });
  });
  await once(server.listen(join(dir, 'qmp')), 'listening');
  qmp = await connectQmp(join(dir, 'qmp'), options);
  return qmp;
}

test('messages may be split at every byte, also inside a character', async () => {
  const qmp = await scripted(async (socket, id) => {
    for (const byte of Buffer.from(`${event({ TRICKY })}\r\n${reply(id, TRICKY)}`)) {
      socket.write(Buffer.of(byte));
      await turn(); // the client reads it in between
    }
  });
  const stopped = qmp.waitFor('STOP');
  expect(await qmp.executeUntyped('any')).toBe(TRICKY);
  expect(await stopped).toEqual(JSON.parse(event({ TRICKY })));
});

test('messages may be joined, and answers out of order', async () => {
  const ids = [];
  const qmp = await scripted((socket, id) => {
    if (ids.push(id) === 2)
      socket.write(reply(ids[1], 'b') + event({}) + reply('other', 'c') + reply(ids[0], 'a'));
  });
  const results = await Promise.all([qmp.executeUntyped('a'), qmp.executeUntyped('b'), qmp.waitFor('STOP')]);
  expect(results).toMatchObject(['a', 'b', { event: 'STOP' }]);
});

test('what was meant for an earlier client is passed over', async () => {
  const greeting = `${event({})}${reply(1, 'old')}${GREETING}`;
  const qmp = await scripted((socket, id) => socket.write(reply(2, 'old') + reply(id, 'new')), { greeting });
  expect(await qmp.executeUntyped('any')).toBe('new');
});

test.each([1, -(2n ** 63n)])('a reply of many MB is whole, with the integer %s in it', async (integer) => {
  const list = JSON.stringify(Array.from({ length: 200_000 }, (_, n) => `${n}${TRICKY}`));
  const qmp = await scripted((socket, id) => socket.write(`{"return":[${integer},${list}],"id":${id}}`));
  const [first, second] = await qmp.executeUntyped('any');
  expect(first).toBe(integer);
  expect(JSON.stringify(second) === list).toBe(true);
});

test('a message may be as large and as deep as the limits', async () => {
  const nested = '['.repeat(255) + ']'.repeat(255);
  const qmp = await scripted(
    (socket, id) => socket.write(`${`{"return":${nested},"id":${id}`.padEnd(999)}}`),
    {
      maxMessageBytes: 1000,
    },
  );
  expect(JSON.stringify(await qmp.executeUntyped('any'))).toBe(nested);
});

// The first two never end, so the error cannot have waited for that.
test.each([
  ['more than 1000 bytes', '{"return":"'.padEnd(1001)],
  ['nested more than 256 deep', `{"return":${'['.repeat(256)}`],
  ['not valid JSON', '{"return":nope}'],
  ['not a JSON object', '(qemu) '],
])('a message that is %s ends the monitor', async (problem, text) => {
  const qmp = await scripted((socket) => socket.write(text), { maxMessageBytes: 1000 });
  await expect(qmp.executeUntyped('any')).rejects.toMatchObject({
    code: 'ERR_PROTOCOL',
    message: expect.stringContaining(problem),
  });
  await qmp.closed;
});

test('a peer that does not greet is refused', async () => {
  await expect(scripted(() => {}, { greeting: '{"hello":1}' })).rejects.toMatchObject({
    code: 'ERR_PROTOCOL',
  });
});

test('a hang-up in place of a whole answer fails any command but quit', async () => {
  const hangUp = (socket) => socket.end('{"retu');
  expect(await (await scripted(hangUp)).execute('quit')).toEqual({});
  await expect((await scripted(hangUp)).execute('stop')).rejects.toMatchObject({
    code: 'ERR_CONNECTION_LOST',
  });
});
