import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { announce, root, run } from './shell.js';

const readJson = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));

function matchesLockFile() {
  return Object.entries(readJson('package-lock.json').packages).every(([folder, { version, optional }]) => {
    if (folder === '') return true;
    const manifest = join(folder, 'package.json');
    // The optional packages are binaries for every platform, of which npm installs one.
    return existsSync(join(root, manifest)) ? readJson(manifest).version === version : optional;
  });
}

/** Installs the locked dependencies unless they are there. */
export function ensureNodeModules() {
  if (matchesLockFile()) return;
  announce('Installing npm packages');
  // This package's own install script would build the addon, on one core and with no record of it.
  run(['npm', 'ci', '--ignore-scripts', '--include=dev', '--no-audit', '--no-fund']);
}
