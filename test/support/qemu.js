// A bare QEMU under software emulation, with no libvirt. It lasts until its test ends.
import { spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connectQmp } from 'virtstream';
import { onTestFinished, vi } from 'vitest';

const BARE = '-machine pc -accel tcg -m 32 -nodefaults -no-user-config -display none'.split(' ');

/**
 * Starts QEMU and connects to its monitor. `args` is an array, or a function from QEMU's folder `dir` to one.
 * `socket` is what `connectQmp` takes: a path, or with `tcp` a loopback { host, port }.
 * `pretty` has the monitor break its messages into lines.
 */
export async function startQemu({ args = [], tcp = false, pretty = false } = {}) {
  const dir = mkdtempSync(join(tmpdir(), 'virtstream-qemu-'));
  const path = join(dir, 'qmp');
  const monitors = [pretty ? '-qmp-pretty' : '-qmp', `unix:${path},server=on,wait=off`];
  if (tcp) monitors.push(monitors[0], 'tcp:127.0.0.1:0,server=on,wait=off');
  const extra = typeof args === 'function' ? await args(dir) : args;
  // setpriv has the kernel end QEMU if the test's process dies.
  const command = ['--pdeathsig', 'KILL', 'qemu-system-x86_64', ...BARE, ...monitors, ...extra];
  const child = spawn('setpriv', command, { cwd: dir, stdio: ['ignore', 'ignore', 'pipe'] });
  let log = '';
  child.stderr.on('data', (text) => (log += text));
  child.on('error', (error) => (log += error.message));
  const exited = new Promise((resolve) => child.on('close', resolve));

  let qmp;
  async function stop() {
    await qmp?.close();
    child.kill('SIGKILL');
    await exited;
    rmSync(dir, { recursive: true, force: true });
  }
  onTestFinished(stop);

  const connect = () => (child.exitCode === null ? connectQmp(path) : undefined);
  qmp = await vi.waitFor(connect, { timeout: 20_000, interval: 10 }).catch((error) => {
    throw new Error(`QEMU's monitor did not answer: ${log}`, { cause: error });
  });
  if (!qmp) {
    await exited;
    throw new Error(`QEMU did not start: ${log}`);
  }
  if (!tcp) return { qmp, socket: path, dir, child, stop };

  // QEMU chose the port, so ask it.
  const devices = JSON.stringify(await qmp.execute('query-chardev'));
  const socket = { host: '127.0.0.1', port: Number(/tcp:127\.0\.0\.1:(\d+)/.exec(devices)[1]) };
  await qmp.close();
  qmp = await connectQmp(socket);
  return { qmp, socket, dir, child, stop };
}
