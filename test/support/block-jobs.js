// What the tests of block jobs share. They judge by virsh and qemu-img.
import { execFileSync } from 'node:child_process';
import { expect } from 'vitest';
import { KiB, MiB } from './data.js';
import { chain, imagePath, qemuImg, qemuIo, startGuest } from './guest.js';

/** Options that keep a job from finishing. */
export const CRAWL = { maxBytesPerSecond: 1024 };

/** A paused guest whose vda is a chain of `depth` images. `paths` has the base first. */
export async function guestWithChain(box, depth, options) {
  const images = chain(box, depth, { fill: 2 * MiB });
  const dom = await startGuest(box, { disks: [images.at(-1)], boot: false, paused: true, ...options });
  return { dom, paths: images.map(({ path }) => path), top: images.at(-1).path };
}

/** The files in the first disk's XML, the lowest first. A mirror counts too. */
export function filesInXml(box, dom, ...flags) {
  const [disk] = box.virsh('dumpxml', dom.name, ...flags).match(/<disk .*?<\/disk>/s);
  return [...disk.matchAll(/<source file='([^']*)'/g)].map(([, path]) => path).reverse();
}

/** Whether virsh sees a job on vda. */
export const hasJob = (box, dom) => box.virsh('blockjob', dom.name, 'vda', '--raw').includes('type=');

/** A raw copy of what a guest would read from an image. */
export function flatCopy(box, path) {
  const copy = imagePath(box);
  qemuImg('convert', '-U', '-O', 'raw', path, copy);
  return copy;
}

export function expectSameContent(actual, expected) {
  expect(qemuImg('compare', '-U', actual, expected)).toMatch(/identical/);
}

/** Writes to vda without a pause, each time elsewhere. `stop(reference)` makes the same writes to a raw file. */
export function keepWriting(box, dom) {
  const done = [];
  let stopped = false;
  let wrote = () => {};
  const writing = (async () => {
    for (let n = 0; !stopped; n++) {
      const command = `write -P ${10 + (n % 240)} ${((n * 37) % 2039) * 4 * KiB} ${4 * KiB}`;
      await qemuIo(box, dom, 'vda', command);
      done.push(command);
      wrote();
    }
  })();
  writing.catch(() => {});
  return {
    async more(count) {
      const goal = done.length + count;
      while (done.length < goal) await Promise.race([writing, new Promise((resolve) => (wrote = resolve))]);
    },
    async stop(reference) {
      stopped = true;
      await writing;
      await qemuIo(box, dom, 'vda', 'flush');
      execFileSync('qemu-io', ['-f', 'raw', ...done.flatMap((command) => ['-c', command]), reference]);
    },
  };
}
