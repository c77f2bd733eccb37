export const sum = (values) => values.reduce((total, value) => total + value, 0);

/** The median and the extremes of the values that are known, or undefined if none is. */
export function spread(values) {
  const sorted = values.filter((value) => value !== undefined).sort((a, b) => a - b);
  if (sorted.length === 0) return undefined;
  const middle = (sorted.length - 1) / 2;
  const median = (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
  return { median, min: sorted[0], max: sorted.at(-1) };
}

/** Of the rows that have the figure, the one whose median is lowest. */
export function lowest(rows, figure) {
  return rows.filter((row) => row[figure]).sort((a, b) => a[figure].median - b[figure].median)[0];
}

/** The rows of other projects' clients. */
export const peersOf = (rows) => rows.filter((row) => row.kind === 'peer');
