import { Command } from 'commander';
import { parseCount, parseSize } from '../dist/cli/numbers.js';
import { contenders } from './contenders.js';
import { startHost } from './host.js';
import { describeRun, formatTable } from './report.js';
import { runRounds } from './rounds.js';
import { workloads } from './workloads.js';

const { size, rounds } = new Command('npm run bench --')
  .description('Time virtstream against other libvirt clients on a private daemon.')
  .option('--size <size>', 'bytes in the image, such as 64M', parseSize, 2 ** 30)
  .option('--rounds <n>', 'how often each contender runs each case', (n) => parseCount(n, 1000), 5)
  .parse()
  .opts();

const host = await startHost();
try {
  console.log(`${await describeRun(host, rounds)}\n`);
  const results = [];
  for (const workload of workloads) {
    for (const job of await workload({ host, size })) {
      const onRound = (round) => console.error(`${job.name}: round ${round} of ${rounds}`);
      results.push({ job, entries: await runRounds({ host, job, contenders, rounds, onRound }) });
    }
  }
  console.log(`\n${formatTable(results)}`);
} finally {
  await host.stop();
}
