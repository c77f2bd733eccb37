// Packs a copy of the checkout, and tries the package as its users would.
import { parseArgs } from 'node:util';
import { run, tool } from './lib/shell.js';

const { values } = parseArgs({ options: { quick: { type: 'boolean' } } });
process.env.PACKAGE_CHECK = values.quick ? 'quick' : 'full';
run([tool('vitest'), 'run', '--config', 'test/package/vitest.config.js']);
