import { measure } from './measure.js';
import { interruption } from './process.js';
import { lowest, peersOf, spread } from './statistics.js';

/** An output this large may push its source out of the page cache. */
const EVICTING_BYTES = 4 * 2 ** 30;

/** Adds a sample to the entry, or the problem that ends its part in the case. */
async function takeTurn(job, entry) {
  let stage = 'failed';
  try {
    const sample = await measure(entry.contender, job);
    stage = 'wrong output';
    entry.samples.push({ ...sample, allocated: await job.check(entry.contender) });
  } catch (error) {
    interruption.signal.throwIfAborted();
    entry.problem = `${stage}: ${error.message}`;
  }
  await job.discard();
}

/** A row for each contender, with the spread of each figure. One with a problem has no figures. */
function summarize(entries) {
  const rows = entries.map(({ contender: { name, kind }, samples, problem }) => {
    if (problem) return { name, kind, problem };
    const figures = Object.keys(samples[0]).map((key) => [key, spread(samples.map((sample) => sample[key]))]);
    return { name, kind, ...Object.fromEntries(figures), samples };
  });
  const best = lowest(peersOf(rows), 'wall');
  return rows.map((row) =>
    best && row.wall ? { ...row, speedup: best.wall.median / row.wall.median } : row,
  );
}

/**
 * Gives every contender one turn at the job in each round, so that a machine whose speed drifts slows
 * them all alike. Each round starts with the next contender. Rounds after the first are dropped if
 * they would end after `deadline`, a time of `performance.now()`.
 */
export async function runRounds({ job, contenders, rounds, deadline }) {
  const entries = contenders.map((contender) => ({ contender, samples: [] }));
  const start = performance.now();
  let done = 0;
  const nextEnd = () => start + ((performance.now() - start) * (done + 1)) / done;
  do {
    for (let turn = 0; turn < entries.length; turn++) {
      const entry = entries[(done + turn) % entries.length];
      if (turn === 0 || job.dataBytes >= EVICTING_BYTES) await job.warm();
      if (!entry.problem) await takeTurn(job, entry);
    }
    done++;
  } while (done < rounds && nextEnd() <= deadline);
  return { rounds: done, plannedRounds: rounds, rows: summarize(entries) };
}
