// Runs native/test under each sanitizer, against a sandbox. An argument picks tests by part of their name.
// FUZZ_SEED and FUZZ_SECONDS vary and lengthen the fuzz tests.
import { startSandbox } from 'virtstream/testing';
import { buildSanitized, SANITIZERS } from './lib/sanitizers.js';
import { announce, attempt, fail } from './lib/shell.js';

const folders = Object.keys(SANITIZERS);
for (const folder of folders) buildSanitized(folder, 'native-tests');

const sandbox = await startSandbox();
Object.assign(process.env, {
  SANDBOX_URI: sandbox.uri,
  SANDBOX_POOL: sandbox.pool,
  LIBVIRT_AUTOSTART: '0',
  // Above the largest packet: a length from the wire must never size an allocation.
  ASAN_OPTIONS: 'detect_stack_use_after_return=1:max_allocation_size_mb=64',
  // Older GLib keeps libvirt's objects in slabs of its own, where a leak cannot be seen.
  G_SLICE: 'always-malloc',
  UBSAN_OPTIONS: 'print_stacktrace=1',
  // The last executor's thread to end has no successor to join it.
  TSAN_OPTIONS: 'suppressions=native/test/tsan.supp:report_thread_leaks=0',
});

const failed = folders.filter((folder) => {
  announce(`Testing with -fsanitize=${SANITIZERS[folder]}`);
  return !attempt([`${folder}/native-tests`, ...process.argv.slice(2)]);
});
await sandbox.stop();
if (failed.length > 0) fail(`Failed: ${failed.join(', ')}`);
