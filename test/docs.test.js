import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { typeErrors } from './support/typecheck.js';

const pages = [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync('docs')
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const read = (page) => readFileSync(page, 'utf8');

// What an excerpt may take for granted.
const CONTEXT = `import type * as vs from 'virtstream';
declare global {
  const connect: typeof vs.connect;
  const conn: vs.Connection;
  const pool: vs.Pool;
  const vol: vs.Volume;
  const dom: vs.Domain;
  const qmp: vs.Qmp;
  const signal: AbortSignal;
  type VirtstreamError = vs.VirtstreamError;
}`;

test("the manual's code type-checks against the package's declarations", async () => {
  const excerpts = pages.flatMap((page) =>
    [...read(page).matchAll(/^```[jt]s\n(.*?)^```/gms)].map(([, code], index) => [
      `${basename(page)}-${index}.ts`,
      `${code}export {};`,
    ]),
  );
  expect(excerpts.length).toBeGreaterThan(10);
  expect(await typeErrors({ ...Object.fromEntries(excerpts), 'context.d.ts': CONTEXT })).toBe('');
});

test("the manual's links lead somewhere", () => {
  const anchors = (page) =>
    [...read(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!http)([^)#]*)(?:#([^)]*))?\)/g)]
      .filter(([, path, anchor]) => {
        const target = path ? join(dirname(page), path) : page;
        return !existsSync(target) || (anchor && !anchors(target).includes(anchor));
      })
      .map(([link]) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
});
