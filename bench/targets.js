import { lowest, peersOf } from './statistics.js';

const MiB = 2 ** 20;
const times = (value) => `${value.toFixed(2)}×`;
const mebibytes = (value) => `${value.toFixed(1)} MiB`;
const milliseconds = (value) => `${value.toFixed(1)} ms`;

const atLeast = (limit, show = times) => ({
  goal: `≥ ${show(limit)}`,
  show,
  holds: (value) => value >= limit,
});
const atMost = (limit, show = times) => ({
  goal: `≤ ${show(limit)}`,
  show,
  holds: (value) => value <= limit,
});
const under = (limit, show) => ({ goal: `< ${show(limit)}`, show, holds: (value) => value < limit });

// A figure that was not measured makes NaN, and its target is left out.
const median = (row, figure) => row?.[figure]?.median ?? Number.NaN;
const ratio = (a, b, figure) => median(a, figure) / median(b, figure);
const named = (result, name) => result?.rows.find((row) => row.name === name);
/** The lane that default options choose. */
const defaultLane = (result) => named(result, result?.direct ? 'virtstream direct' : 'virtstream library');

function* speedTargets(result) {
  const { id, name, workload, direction, rows } = result;
  const ours = defaultLane(result);
  const library = named(result, 'virtstream library');
  const virsh = named(result, 'virsh');
  const speed = (row) => row?.speedup ?? Number.NaN;
  if (workload === 'dense' || workload === 'fresh') {
    const [faster, leaner] = direction === 'download' ? [1.4, 0.7] : [1.35, 0.3];
    const leanest = lowest(peersOf(rows), 'clientCpu');
    yield [name, 'speed against the fastest peer', speed(ours), atLeast(faster)];
    yield [name, 'time against the ceiling', ratio(ours, named(result, 'ceiling'), 'wall'), atMost(1.1)];
    yield [name, 'client CPU against the leanest peer', ratio(ours, leanest, 'clientCpu'), atMost(leaner)];
  } else if (id === 'zeros-upload') {
    yield [name, 'speed against virsh --sparse', ratio(virsh, ours, 'wall'), atLeast(4)];
  } else if (id === 'runs-download') {
    yield [name, 'speed against virsh --sparse', ratio(virsh, ours, 'wall'), atLeast(2)];
    // The file system's own blocks for the extents vary a little.
    yield [name, 'space against virsh --sparse', ratio(ours, virsh, 'allocated'), atMost(1.01)];
  } else {
    yield [name, 'speed against the fastest peer', speed(ours), atLeast(1)];
  }
  if (library !== ours) yield [name, 'library lane against the fastest peer', speed(library), atLeast(1)];
}

/** The highest median of a figure among our rows, and where it was. */
function worst(results, figure) {
  const found = results.flatMap(({ name, rows }) =>
    rows.filter((row) => row[figure]).map((row) => [`${name} (${row.name})`, row[figure].median]),
  );
  return found.sort((a, b) => b[1] - a[1])[0] ?? ['', Number.NaN];
}

function* resourceTargets(results) {
  const byId = (id) => results.find((result) => result.id === id);
  const [hungriest, memory] = worst(results, 'memoryAboveIdle');
  yield [hungriest, 'most memory above idle Node', memory / MiB, under(64, mebibytes)];
  for (const direction of ['upload', 'download']) {
    const large = byId(`large-${direction}`);
    const [big, small] = [large, byId(`dense-${direction}`)].map(defaultLane);
    const growth = (median(big, 'peakMemory') - median(small, 'peakMemory')) / MiB;
    yield [large?.name, 'memory beyond that at a tenth of the size', growth, atMost(4, mebibytes)];
    yield [
      large?.name,
      'time per byte against a tenth of the size',
      ratio(big, small, 'wall') / 10,
      atMost(1.25),
    ];
  }
  const files = results.filter(({ via }) => via === 'file');
  const [slowest, delay] = worst(files, 'loopDelay');
  yield [slowest, 'longest event-loop delay, p99', delay * 1000, under(5, milliseconds)];
  const start = byId('start-download');
  const [command, node] = ['virtstream command', 'bare node'].map((name) =>
    median(named(start, name), 'processWall'),
  );
  yield [start?.name, 'time beyond bare node', (command - node) * 1000, under(60, milliseconds)];
}

/** The project's targets, as far as the results bear on them. */
export function judge(results) {
  return [...results.flatMap((result) => [...speedTargets(result)]), ...resourceTargets(results)]
    .filter(([, , value]) => Number.isFinite(value))
    .map(([name, figure, value, { goal, show, holds }]) => ({
      name,
      figure,
      goal,
      value,
      shown: show(value),
      met: holds(value),
    }));
}
