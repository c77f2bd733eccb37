import { rm } from 'node:fs/promises';
import { startContenders, transferContenders } from './contenders.js';
import { prepareJob, sourcesOf } from './jobs.js';
import { runRounds } from './rounds.js';
import { lowest, peersOf, sum } from './statistics.js';

/** Our default lane, and the peer that won an earlier case. */
function duel(contenders, earlier) {
  const winner = lowest(peersOf(earlier?.rows ?? []), 'wall')?.name;
  const peer = contenders.find(({ name }) => name === winner) ?? peersOf(contenders)[0];
  return [contenders.find(({ kind }) => kind === 'ours'), peer].filter(Boolean);
}

/** Runs the cases in order, each with its share of what is left of the budget, and yields their results. */
export async function* runCases(cases, site, options) {
  const end = performance.now() + options.budget * 1000;
  const results = new Map();
  for (const [index, spec] of cases.entries()) {
    const later = cases.slice(index + 1);
    const share = spec.weight / (spec.weight + sum(later.map(({ weight }) => weight)));
    const job = await prepareJob(spec, site);
    let contenders = (spec.workload === 'start' ? startContenders : transferContenders).filter(
      ({ name, takes }) => (options.contenders?.test(name) ?? true) && (takes?.(job) ?? true),
    );
    if (spec.duelAfter && !options.contenders) {
      contenders = duel(contenders, results.get(`${spec.duelAfter}-${spec.direction}`));
    }

    if (contenders.length > 0) {
      const deadline = spec.weight === 0 ? Infinity : performance.now() + (end - performance.now()) * share;
      const outcome = await runRounds({ job, contenders, rounds: options.rounds ?? spec.rounds, deadline });
      const { id, workload, name, direction, via, size, count } = spec;
      results.set(id, {
        id,
        workload,
        name,
        direction,
        via,
        bytes: size * count,
        direct: job.direct,
        ...outcome,
      });
      yield results.get(id);
    }

    for (const host of [site.host, site.other, site.fresh]) await host?.clear();
    const needed = new Set(later.flatMap((each) => sourcesOf(each, site.scratch)));
    for (const file of sourcesOf(spec, site.scratch)) if (!needed.has(file)) await rm(file);
  }
}
