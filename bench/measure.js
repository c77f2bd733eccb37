import { readFileSync } from 'node:fs';
import { run } from './process.js';

/** @typedef {{ wall: number, clientCpu: number }} Sample Both in seconds. */

const ticksPerSecond = Number(await run(['getconf', 'CLK_TCK']));

/** User and system time of all children that have ended: fields 16 and 17 in proc(5). */
function childCpuSeconds() {
  const stat = readFileSync('/proc/self/stat', 'utf8');
  const fromThirdField = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return (Number(fromThirdField[13]) + Number(fromThirdField[14])) / ticksPerSecond;
}

/**
 * Times a command from its start to its exit. No other child may end meanwhile.
 *
 * @returns {Promise<Sample>}
 */
export async function measure(command) {
  const cpuBefore = childCpuSeconds();
  const start = performance.now();
  await run(command);
  return { wall: (performance.now() - start) / 1000, clientCpu: childCpuSeconds() - cpuBefore };
}
