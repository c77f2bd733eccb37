import { execFileSync } from 'node:child_process';

/** The newest symbol version of each library that the prebuild may need. docs/installing.md states the same. */
const FLOOR = {
  GLIBC: '2.34',
  GLIBCXX: '3.4.29',
  CXXABI: '1.3.13',
  GCC: '7.0.0',
  LIBVIRT: '8.0.0',
  LIBVIRT_QEMU: '8.0.0',
};

/** The symbol versions that a binary needs, such as `GLIBC_2.17`. */
export function neededVersions(path) {
  const env = { ...process.env, LC_ALL: 'C' };
  const headers = execFileSync('objdump', ['--private-headers', path], { encoding: 'utf8', env });
  const references = headers.slice(headers.indexOf('Version References:'));
  return [...references.matchAll(/^ +0x\w+ 0x\w+ \d+ (\S+)$/gm)].map(([, version]) => version);
}

/** Whether a system at the floor lacks this symbol version. One of an unknown library counts as lacking. */
export function isAboveFloor(version) {
  const [, library, number] = /^(\w+)_([\d.]+)$/.exec(version) ?? [];
  return !FLOOR[library] || number.localeCompare(FLOOR[library], 'en', { numeric: true }) > 0;
}
