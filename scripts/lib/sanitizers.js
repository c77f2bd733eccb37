import { ensureHeaders, jobs, preferLocalHeaders } from './build.js';
import { announce, run, tool } from './shell.js';

/** Each sanitized build's folder, and what it passes to -fsanitize. */
export const SANITIZERS = { 'build-asan': 'address,undefined', 'build-tsan': 'thread' };

/** Builds one target of native/CMakeLists.txt into one of those folders. */
export function buildSanitized(folder, target) {
  announce(`Building ${target} with -fsanitize=${SANITIZERS[folder]}`);
  preferLocalHeaders();
  ensureHeaders();
  const places = ['--directory', 'native', '--out', folder];
  const settings = ['--config', 'Debug', `--CDSANITIZE=${SANITIZERS[folder]}`, '--log-level', 'error'];
  // cmake-js's own build command answers a compiler's error by building everything again.
  run([tool('cmake-js'), 'configure', ...places, ...settings]);
  run(['cmake', '--build', folder, '--target', target, '--parallel', String(jobs)]);
}
