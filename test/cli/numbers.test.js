import { expect, test } from 'vitest';
import { parseCount, parseLength, parseSize } from '../../dist/cli/numbers.js';

test.each([
  ['0', 0],
  ['010', 10],
  ['7b', 7],
  ['7Bytes', 7],
  ['3k', 3072],
  ['3KB', 3000],
  ['10M', 10 * 2 ** 20],
  ['10mib', 10 * 2 ** 20],
  ['10mb', 10e6],
  ['5G', 5 * 2 ** 30],
  ['2TB', 2e12],
  ['1P', 2 ** 50],
  ['9007199254740991', Number.MAX_SAFE_INTEGER],
])('the size %s is %d bytes', (text, bytes) => {
  expect(parseSize(text)).toBe(bytes);
});

test.each(['', 'M', '1.5G', '1e3', '0x10', '10Mi', '10 M', '10X', '-1', '8P', '1E'])(
  'the size "%s" is refused, and quoted',
  (text) => expect(() => parseSize(text)).toThrow(`'${text}'`),
);

test.each(['0', '-1', '-5M', '18446744073709551615'])('the length %s sets no bound', (text) => {
  expect(parseLength(text)).toBe(Infinity);
});

test.each(['0', '-1', '2.5', '1k', '17'])('the count %s is refused', (text) => {
  expect(() => parseCount(text, 16)).toThrow('whole number');
});
