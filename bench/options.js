import { Command, InvalidArgumentError } from 'commander';
import { parseCount } from '../dist/cli/numbers.js';
import { here } from './tools.js';

function parsePattern(text) {
  try {
    return new RegExp(text, 'i');
  } catch (error) {
    throw new InvalidArgumentError(error.message);
  }
}

function parseScale(text) {
  if (!(Number(text) > 0 && Number(text) <= 8))
    throw new InvalidArgumentError('It must be above 0 and at most 8.');
  return Number(text);
}

/** Reads the command line, or ends the process. */
export function parseOptions() {
  const command = new Command('npm run bench --')
    .description('Time virtstream against other libvirt clients.')
    .option('--quick', 'a sixteenth of the sizes, within a minute')
    .option('--only <regex>', 'cases by id, such as dense-upload or "^(tcp|tls)"', parsePattern)
    .option('--contenders <regex>', 'contenders by name, such as "direct|virsh|ceiling"', parsePattern)
    .option('--rounds <n>', 'turns of each contender at each case, with no time budget', (n) =>
      parseCount(n, 1000),
    )
    .option('--scale <factor>', 'multiplies the sizes, such as 0.25', parseScale)
    .option('--budget <seconds>', 'drop later rounds to end in about this time (520, or 40 if quick)', (n) =>
      parseCount(n, 86_400),
    )
    .option('--out <dir>', 'where the JSON, Markdown and SVG go', here('../build/bench'))
    .option('--uri <uri>', 'your own host instead of a private daemon; only volumes made here are touched')
    .option('--pool <name>', 'the pool on that host, with room for 10 GiB and a sparse 1 TiB')
    .parse();
  const options = command.opts();
  if ((options.uri === undefined) !== (options.pool === undefined))
    command.error('error: --uri and --pool go together');
  if (options.uri === '') command.error('error: --uri is empty');
  const budget = options.quick ? 40 : 520;
  return { scale: options.quick ? 1 / 16 : 1, budget: options.rounds ? Infinity : budget, ...options };
}
