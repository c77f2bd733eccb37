// Guests and their disks in a fixture's sandbox. Each lasts until its test ends.
import { execFile } from 'node:child_process';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { onTestFinished, vi } from 'vitest';
import { createChain, createImage, guestXml, writeBootDisk } from './machine.js';

export * from './machine.js';

// A daemon's first guest waits for it to probe QEMU.
vi.setConfig({ testTimeout: 60_000 });

let count = 0;

async function virsh(box, ...args) {
  const env = { ...process.env, LC_ALL: 'C.UTF-8' };
  return (await promisify(execFile)('virsh', ['-q', '-c', box.uri, ...args], { env })).stdout.trim();
}

/** An unused path in the pool's folder, where the daemon and QEMU can write. */
export function imagePath(box) {
  const path = join(box.sandbox.poolDir, box.name());
  onTestFinished(() => rmSync(path, { force: true }));
  return path;
}

/** A new image, as { path, format }. The options are those of `createImage`. */
export const image = (box, options) => createImage(imagePath(box), options);

/** A backing chain of `depth` images, the base first. The options are those of `createChain`. */
export function chain(box, depth, options) {
  const paths = Array.from({ length: depth }, () => imagePath(box));
  return createChain(paths, options);
}

/**
 * The name and XML of a guest that the caller defines or starts. It is removed when the test ends.
 * `boot` is 'echo', 'flood', or false for no boot disk. The other options are those of `guestXml`.
 */
export function planGuest(box, { name = `guest-${count++}`, boot = 'echo', ...options } = {}) {
  const bootDisk = boot && writeBootDisk(imagePath(box), boot);
  // Either command fails if the test has done the same, or has ended the daemon.
  onTestFinished(async () => {
    for (const verb of ['destroy', 'undefine']) await virsh(box, verb, name).catch(() => {});
  });
  return { name, xml: guestXml({ name, bootDisk, ...options }) };
}

/** A persistent guest that is shut off. */
export function defineGuest(box, { conn = box.conn, ...options } = {}) {
  return conn.defineDomain(planGuest(box, options).xml);
}

/** A started guest. It also takes `paused`, `persistent`, and `conn` for another connection. */
export async function startGuest(box, { conn = box.conn, paused, persistent, ...options } = {}) {
  if (!persistent) return conn.createDomain(planGuest(box, options).xml, { paused });
  const dom = await defineGuest(box, { conn, ...options });
  await dom.start({ paused });
  return dom;
}

/** Runs a qemu-io command such as `write -P 7 0 64k` on the virtio disk `disk` (vda, ...), as the guest would. */
export async function qemuIo(box, dom, disk, command) {
  const device = `/machine/peripheral/virtio-disk${disk.charCodeAt(2) - 97}/virtio-backend`;
  const output = await virsh(
    box,
    'qemu-monitor-command',
    dom.name,
    '--hmp',
    `qemu-io -d ${device} "${command}"`,
  );
  // QEMU prints the command's own output to its log, and only its refusals here.
  if (/error|fail|not found/i.test(output)) throw new Error(`qemu-io ${command}: ${output}`);
  return output;
}
