import { measure } from './measure.js';

/**
 * Gives every contender one turn at the job in each round, so that a machine whose speed drifts
 * slows them all alike. Each round starts with the next contender.
 *
 * @returns {Promise<{ contender: import('./contenders.js').Contender, samples: import('./measure.js').Sample[] }[]>}
 */
export async function runRounds({ host, job, contenders, rounds, onRound }) {
  const entries = contenders.map((contender) => ({ contender, samples: [] }));
  for (let round = 0; round < rounds; round++) {
    onRound(round + 1);
    for (let turn = 0; turn < entries.length; turn++) {
      const { contender, samples } = entries[(round + turn) % entries.length];
      samples.push(await runOnce(host, job, contender));
    }
  }
  return entries;
}

async function runOnce(host, job, contender) {
  await job.prepare();
  await host.flush();
  try {
    const sample = await measure(contender.command(host, job));
    await job.check();
    await job.discard();
    return sample;
  } catch (cause) {
    throw new Error(`${contender.name} failed at ${job.name}`, { cause });
  }
}
