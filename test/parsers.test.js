// Seeded fuzzing of what reads foreign bytes. FUZZ_SECONDS runs each property for that long, and FUZZ_SEED elsewhere.
import { readFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { identify } from '../lib/import/formats.ts';
import { Framer } from '../lib/qmp/framer.ts';
import { formatJson } from '../lib/qmp/json.ts';
import { formatRecord, parseRecord } from '../lib/transfer/resume-record.ts';
import { qemuImg } from './support/check.js';

const seconds = Number(process.env.FUZZ_SECONDS ?? 0);
const settings = {
  seed: Number(process.env.FUZZ_SEED ?? 1),
  ...(seconds > 0 ? { numRuns: 1e12, interruptAfterTimeLimit: seconds * 1000 } : { numRuns: 1500 }),
};
vi.setConfig({ testTimeout: (seconds + 60) * 1000 });

/** `bytes` with a few of its first `reach` overwritten, and perhaps cut short. */
function damaged(bytes, reach = bytes.length) {
  const edits = fc.array(
    fc.tuple(fc.nat(reach - 1), fc.oneof(fc.nat(255), fc.constantFrom(0, 1, 0x7f, 0xff))),
    { maxLength: 6 },
  );
  return fc.tuple(edits, fc.option(fc.nat(reach), { freq: 2 })).map(([changes, length]) => {
    const copy = Buffer.from(bytes.subarray(0, length ?? undefined));
    for (const [at, value] of changes) copy[at] = value;
    return copy;
  });
}

/** The result of `parse`, or undefined if it throws an error with that code. */
function unlessRefused(code, parse) {
  try {
    return parse();
  } catch (error) {
    if (error.code !== code) throw error;
  }
}

test('a damaged image header is recognised or refused, and never hides its backing file', async () => {
  const dir = await mkdtemp(join(tmpdir(), 'virtstream-fuzz-'));
  onTestFinished(() => rm(dir, { recursive: true }));
  const made = (format, ...options) => {
    qemuImg('create', '-q', '-f', format, ...options, join(dir, 'image'), '1M');
    return readFileSync(join(dir, 'image')).subarray(0, 4096);
  };
  const backing = ['-u', '-b', 'base', '-F', 'raw'];
  const small = ['-o', 'cluster_size=4096'];
  const heads = [
    made('qcow2', ...small),
    made('qcow2', ...small, ...backing),
    made('qcow2', '-o', 'compat=0.10,cluster_size=4096'),
    made('qcow2', '-o', `cluster_size=4096,data_file=${dir}/data`),
    ...['qcow', 'qed', 'vmdk', 'vpc', 'vdi'].map((format) => made(format)),
  ];
  const anyHead = fc.oneof(...heads.flatMap((head) => [damaged(head, 128), damaged(head, 700)]));
  const property = fc.property(anyHead, (head) => {
    const image = unlessRefused('ERR_INVALID_IMAGE', () => identify(head));
    if (!image) return;
    expect(image.format).toBeTypeOf('string');
    const isBacked =
      head.length >= 20 &&
      head.toString('latin1', 0, 4) === 'QFI\xfb' &&
      head.readBigUInt64BE(8) > 0n &&
      head.readUInt32BE(16) > 0;
    if (isBacked) expect(image.reference).toBeTruthy();
  });
  fc.assert(property, settings);
});

function framed(bytes, cuts, limit = 1 << 20) {
  const framer = new Framer(limit);
  const ends = [...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return ends.flatMap((end, index) => [...framer.push(bytes.subarray(ends[index - 1] ?? 0, end))]);
}

test('QMP messages come out as they went in, however they are cut', () => {
  const text = fc.string({
    unit: fc.oneof(fc.constantFrom(...'"\\{}[]\n:,'), fc.string({ unit: 'binary', maxLength: 1 })),
  });
  const large = fc.oneof(fc.bigInt(2n ** 53n, 2n ** 64n - 1n), fc.bigInt(-(2n ** 63n), -(2n ** 53n)));
  const { object } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 4 },
      text,
      fc.maxSafeInteger(),
      large,
      fc.constantFrom(null, true, 0.5),
      fc.array(tie('value'), { maxLength: 3 }),
      tie('object'),
    ),
    object: fc.dictionary(text, tie('value'), { maxKeys: 4, noNullPrototype: true }),
  }));
  const property = fc.property(
    fc.array(object, { maxLength: 4 }),
    fc.constantFrom('', '\r\n'),
    fc.array(fc.nat()),
    (messages, gap, cuts) => {
      const bytes = Buffer.from(messages.map((message) => formatJson(message, 'message') + gap).join(''));
      expect(framed(bytes, cuts)).toEqual(messages);
    },
  );
  fc.assert(property, settings);
});

test('damaged QMP gives objects or ERR_PROTOCOL, the same however it is cut', () => {
  const sample = Buffer.from(
    '{"return": [{"a": "\\"é}", "n": 18446744073709551615}], "id": 1}\r\n{"event": "STOP", "data": {"x": [[1.5e3]]}}\r\n',
  );
  const property = fc.property(
    damaged(sample),
    fc.array(fc.nat()),
    fc.constantFrom(50, 1000),
    (bytes, cuts, limit) => {
      const [whole, cut] = [[], cuts].map((at) =>
        unlessRefused('ERR_PROTOCOL', () => framed(bytes, at, limit)),
      );
      expect(cut).toEqual(whole);
      for (const message of whole ?? []) expect(message).toBeTypeOf('object');
    },
  );
  fc.assert(property, settings);
});

test('any resume record gives a reason, or stretches in order within the file', () => {
  const subject = {
    volume: '/pool/a',
    size: 5000,
    changeMark: '1.2 3.4',
    offset: 10,
    length: 4000,
    partial: '77',
  };
  const missing = [
    { begin: 0, end: 100 },
    { begin: 1500, end: 4000 },
  ];
  const sound = formatRecord(subject, missing);
  expect(parseRecord(sound, subject)).toEqual(missing);
  const member = fc.oneof(
    fc.jsonValue(),
    fc.array(fc.array(fc.integer({ min: -9, max: 4100 }), { maxLength: 3 })),
  );
  const edited = fc
    .tuple(fc.constantFrom('version', 'missing', 'missing', 'length'), member)
    .map(([key, value]) => JSON.stringify({ ...JSON.parse(sound), [key]: value }));
  const property = fc.property(
    fc.oneof(damaged(Buffer.from(sound)).map(String), edited, fc.json()),
    (text) => {
      const parsed = parseRecord(text, subject);
      if (typeof parsed === 'string') return;
      const edges = [0, ...parsed.flatMap(({ begin, end }) => [begin, end]), subject.length];
      expect(edges.every((edge, index) => Number.isInteger(edge) && edge >= (edges[index - 1] ?? 0))).toBe(
        true,
      );
    },
  );
  fc.assert(property, settings);
});
