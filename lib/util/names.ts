/** The names in a table of lib/generated/constants.ts, and what a newer libvirt's numbers are called. */
export type NameIn<Table> = Table[keyof Table] | `unknown-${number}`;

/** The name of one of libvirt's numbers. */
export function nameOf<Table extends Record<number, string>>(table: Table, value: number): NameIn<Table> {
  return (table[value] ?? `unknown-${value}`) as NameIn<Table>;
}
