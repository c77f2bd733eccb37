import { formatSeconds } from './report.js';

const [PANEL_WIDTH, LABEL_WIDTH, BAR_WIDTH, ROW_HEIGHT, MARGIN] = [450, 125, 205, 16, 16];
const COLOURS = { ours: '#0b62c4', 'virtstream library': '#6aaef0', peer: '#9aa3ad', reference: '#e0a030' };

function text(x, y, content, attributes = '') {
  const escaped = content.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
  return `<text x="${x}" y="${y}" ${attributes}>${escaped}</text>`;
}

/** One case: a bar for each contender's median time, and a line across its range. */
function panel({ name, rows }, x, y) {
  const longest = Math.max(...rows.map((row) => row.wall?.max ?? 0));
  const left = x + LABEL_WIDTH;
  const length = (seconds) => Math.round((seconds / longest) * BAR_WIDTH);
  const bars = rows.flatMap((row, index) => {
    const top = y + 8 + index * ROW_HEIGHT;
    const label = text(left - 6, top + 10, row.name, 'text-anchor="end"');
    if (row.problem) return [label, text(left, top + 10, row.problem.split(':')[0], 'fill="#b3261e"')];
    const { median, min, max } = row.wall;
    const speed = row.kind === 'ours' && row.speedup ? `, ${row.speedup.toFixed(2)}×` : '';
    return [
      label,
      `<rect x="${left}" y="${top}" width="${length(median)}" height="12" fill="${COLOURS[row.name] ?? COLOURS[row.kind]}"/>`,
      `<path d="M${left + length(min)} ${top + 6}H${left + length(max)}" stroke="#1f2328"/>`,
      text(left + length(max) + 5, top + 10, `${formatSeconds(median)} s${speed}`),
    ];
  });
  return [text(x, y, name, 'font-weight="bold" font-size="12"'), ...bars];
}

/** The wall times as an SVG, with a line of panels for each workload. */
export function drawChart({ results, machine }) {
  const shapes = [
    text(
      MARGIN,
      26,
      `Wall time on ${machine.cores} cores: shorter is better`,
      'font-weight="bold" font-size="15"',
    ),
    text(
      MARGIN,
      44,
      'Bars are medians, lines are ranges, and × is the speed against the fastest peer. Each panel has its own scale.',
    ),
  ];
  let y = 74;
  for (const workload of new Set(results.map((result) => result.workload))) {
    const line = results.filter((result) => result.workload === workload);
    shapes.push(...line.flatMap((result, column) => panel(result, MARGIN + column * PANEL_WIDTH, y)));
    y += 34 + ROW_HEIGHT * Math.max(...line.map(({ rows }) => rows.length));
  }
  const width = 2 * (PANEL_WIDTH + MARGIN);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${y}" viewBox="0 0 ${width} ${y}" font-family="sans-serif" font-size="11" fill="#1f2328">`,
    '<title>Wall time of virtstream and other libvirt clients</title>',
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...shapes,
    '</svg>\n',
  ].join('\n');
}
