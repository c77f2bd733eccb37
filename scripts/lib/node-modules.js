import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { announce, root, run } from './shell.js';

const readJson = (path) => JSON.parse(readFileSync(join(root, path), 'utf8'));

function matchesLockFile(project) {
  const { packages } = readJson(join(project, 'package-lock.json'));
  return Object.entries(packages).every(([folder, { version, optional, link }]) => {
    if (!folder.startsWith('node_modules/')) return true;
    const manifest = join(project, folder, 'package.json');
    if (link) return existsSync(join(root, manifest));
    // The optional packages are binaries for every platform, of which npm installs one.
    return existsSync(join(root, manifest)) ? readJson(manifest).version === version : optional;
  });
}

/** Installs the locked dependencies of a folder unless they are there. */
export function ensureNodeModules(project = '.') {
  if (matchesLockFile(project)) return;
  announce('Installing npm packages');
  // This package's own install script would build the addon, on one core and with no record of it.
  run(['npm', 'ci', `--prefix=${project}`, '--ignore-scripts', '--include=dev', '--no-audit', '--no-fund']);
}
