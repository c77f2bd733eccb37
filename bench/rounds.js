import { measure } from './measure.js';
import { interruption } from './process.js';
import { lowest, peersOf, spread, sum } from './statistics.js';

/** An output this large may push its source out of the page cache. */
const EVICTING_BYTES = 4 * 2 ** 30;

/** A peer that is this many times slower than the fastest peer would only use up the others' time. */
const OUTCLASSED = 3;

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

/** The entries that take part in the rounds after the first. */
function stillRunning(entries) {
  const sound = entries.filter(({ problem }) => !problem);
  const peerTime = ({ contender, samples }) => (contender.kind === 'peer' ? samples[0].wall : undefined);
  const fastest = Math.min(...sound.map((entry) => peerTime(entry) ?? Infinity));
  return sound.filter((entry) => (peerTime(entry) ?? 0) <= OUTCLASSED * fastest);
}

/**
 * Gives every contender one turn at the job in each round, so that a machine whose speed drifts slows
 * them all alike. Each round starts with the next contender. Rounds after the first are dropped if
 * they would end after `deadline`, a time of `performance.now()`.
 */
export async function runRounds({ job, contenders, rounds, deadline }) {
  const entries = contenders.map((contender) => ({ contender, samples: [], turnMs: 0 }));
  let running = entries;
  let done = 0;
  do {
    for (let turn = 0; turn < running.length; turn++) {
      const entry = running[(done + turn) % running.length];
      if (turn === 0 || job.dataBytes >= EVICTING_BYTES) await job.warm();
      const start = performance.now();
      await takeTurn(job, entry);
      entry.turnMs = performance.now() - start;
    }
    done++;
    running = stillRunning(entries);
  } while (done < rounds && performance.now() + sum(running.map(({ turnMs }) => turnMs)) <= deadline);
  return { rounds: done, plannedRounds: rounds, rows: summarize(entries) };
}
