import { fileURLToPath } from 'node:url';

/**
 * A client under test. Each runs as a child process, so each pays for its own start-up and
 * connection.
 *
 * @typedef {object} Contender
 * @property {string} name
 * @property {boolean} peer Whether it is another project's client, to which ours are compared.
 * @property {(host: import('./host.js').Host, job: import('./workloads.js').Job) => string[]} command
 */

const cli = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url));

function virshArguments({ uri, pool }, { direction, volume, file }) {
  return ['-q', '-c', uri, `vol-${direction}`, '--pool', pool, volume, file];
}

/** @returns {Contender} */
function virtstream(lane) {
  return {
    name: `virtstream ${lane}`,
    peer: false,
    command: (host, job) => [process.execPath, cli, ...virshArguments(host, job), '--lane', lane],
  };
}

/** @type {Contender[]} */
export const contenders = [
  virtstream('direct'),
  virtstream('library'),
  { name: 'virsh', peer: true, command: (host, job) => ['virsh', ...virshArguments(host, job)] },
];
