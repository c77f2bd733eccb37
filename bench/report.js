const MiB = 2 ** 20;

/** Seconds, with a third decimal where two would say too little. */
export const formatSeconds = (value) => value.toFixed(value < 0.2 ? 3 : 2);

/** A Markdown table that also reads well in a terminal. */
function table(columns, rows) {
  const filled = columns.map(({ title, left, cell }) => {
    const cells = rows.map((row) => cell(row) ?? '');
    const width = Math.max(title.length, ...cells.map((text) => text.length));
    const pad = (text) => (left ? text.padEnd(width) : text.padStart(width));
    return [pad(title), (left ? '' : ':').padStart(width, '-'), ...cells.map(pad)];
  });
  return filled[0].map((_, line) => `| ${filled.map((cells) => cells[line]).join(' | ')} |`).join('\n');
}

const median = (figure, format) => (row) => row[figure] && format(row[figure].median);
const mebibytes = (bytes) => (bytes / MiB).toFixed(0);

const RESULT_COLUMNS = [
  { title: 'Case', left: true, cell: (row) => row.heading },
  { title: 'Contender', left: true, cell: (row) => row.name },
  { title: 'Runs', cell: (row) => row.samples?.length.toString() },
  { title: 'Wall, s', cell: (row) => row.problem?.split(':')[0] ?? formatSeconds(row.wall.median) },
  { title: 'Range, s', cell: ({ wall }) => wall && `${formatSeconds(wall.min)}–${formatSeconds(wall.max)}` },
  { title: 'Speed', cell: ({ speedup }) => speedup && `${speedup.toFixed(2)}×` },
  { title: 'Client CPU, s', cell: median('clientCpu', formatSeconds) },
  { title: 'Daemon CPU, s', cell: median('daemonCpu', (value) => value.toFixed(2)) },
  { title: 'Peak, MiB', cell: median('peakMemory', mebibytes) },
  { title: 'Above idle', cell: median('memoryAboveIdle', mebibytes) },
  { title: 'Loop p99, ms', cell: median('loopDelay', (value) => (value * 1000).toFixed(1)) },
];

const TARGET_COLUMNS = [
  { title: 'Case', left: true, cell: (target) => target.name },
  { title: 'Figure', left: true, cell: (target) => target.figure },
  { title: 'Target', cell: (target) => target.goal },
  { title: 'Measured', cell: (target) => target.shown },
  { title: 'Result', left: true, cell: (target) => (target.met ? 'met' : '**missed**') },
];

function conditions({ machine, steal, seconds, ownHost }) {
  const versions = Object.entries(machine.versions).map((entry) => entry.join(' '));
  return [
    `${machine.cores} cores of ${machine.cpu}, ${(machine.memory / 2 ** 30).toFixed(0)} GiB, ${machine.fileSystem}.`,
    `${versions.join(', ')}.`,
    `The run took ${seconds.toFixed(0)} s, in which the hypervisor withheld ${(steal * 100).toFixed(1)}% of the CPU time.`,
    '',
    'Figures are medians, from connecting until closed; only the start-up case counts the start of a process.',
    "Speed is the fastest peer's time divided by the contender's. Local sources are flushed and in the page cache,",
    'targets are empty, and no output is flushed. Each is compared with its source, but for those of the ceiling,',
    'whose bytes are counted.',
    ownHost
      ? 'The host was given by URI. Daemon CPU is that of all libvirt daemons on this machine, if the URI is local.'
      : 'The daemons are private ones on the same machine, on a Unix socket unless a case says otherwise. A fresh\n' +
        'daemon is restarted before each turn; the others have served a transfer on the direct lane before.',
  ].join('\n');
}

function* remarks(results) {
  const cut = results.filter(({ rounds, plannedRounds }) => rounds < plannedRounds);
  if (cut.length > 0)
    yield `- The time budget dropped later rounds of ${cut.length} of the ${results.length} cases: see Runs.`;
  if (results.some(({ rounds, rows }) => rows.some((row) => row.samples?.length < rounds)))
    yield '- A peer that is far slower than the fastest peer in the first round takes no more turns.';
  for (const { name, rows } of results) {
    for (const row of rows) if (row.problem) yield `- ${name}: ${row.name} is not ranked (${row.problem}).`;
  }
  if (results.some(({ workload, rows }) => workload === 'large' && rows.length === 2)) {
    yield '- The largest dense image is moved by one lane and one peer: the fastest at a tenth of the size, if that ran.';
  }
}

/** The conditions, a row for each contender at each case, and what the reader should know of them. */
export function formatResults(report) {
  const rows = report.results.flatMap(({ name, rows }) =>
    rows.map((row, index) => ({ ...row, heading: index === 0 ? name : '' })),
  );
  const parts = [conditions(report), table(RESULT_COLUMNS, rows), [...remarks(report.results)].join('\n')];
  return `${parts.filter(Boolean).join('\n\n')}\n`;
}

/** Each target with what was measured. */
export function formatTargets({ targets }) {
  return `${table(TARGET_COLUMNS, targets)}\n`;
}
