/** A member of an object. It is optional if it has a `default`, which is always null. */
export interface Member {
  name: string;
  type: string;
  default?: null;
  features?: string[];
}

/** One entry of the answer to `query-qmp-schema`. The names of types are meaningless numbers. */
export type Entity = { name: string; features?: string[] } & (
  | { 'meta-type': 'builtin'; 'json-type': string }
  | { 'meta-type': 'enum'; values?: string[]; members?: { name: string; features?: string[] }[] }
  | { 'meta-type': 'array'; 'element-type': string }
  | { 'meta-type': 'object'; members: Member[]; tag?: string; variants?: { case: string; type: string }[] }
  | { 'meta-type': 'alternate'; members: { type: string }[] }
  | { 'meta-type': 'command'; 'arg-type': string; 'ret-type': string }
  | { 'meta-type': 'event'; 'arg-type': string }
);

/** The entries of one kind. */
export type EntityOf<Kind> = Extract<Entity, { 'meta-type': Kind }>;

/** A schema, indexed. Its commands and events are sorted, so that QEMU's order does not show. */
export class Introspection {
  readonly commands: EntityOf<'command'>[];
  readonly events: EntityOf<'event'>[];
  readonly #entities: Map<string, Entity>;

  constructor(entities: readonly Entity[]) {
    const sorted = entities.toSorted((a, b) => compare(a.name, b.name));
    this.commands = sorted.filter((each) => each['meta-type'] === 'command');
    this.events = sorted.filter((each) => each['meta-type'] === 'event');
    this.#entities = new Map(entities.map((each) => [each.name, each]));
  }

  get(name: string): Entity {
    const entity = this.#entities.get(name);
    if (!entity) throw new Error(`the QMP schema uses the type '${name}' but does not define it`);
    return entity;
  }

  /** Whether a type is an object without members. */
  isEmpty(name: string): boolean {
    const type = this.get(name);
    return type['meta-type'] === 'object' && type.members.length === 0;
  }

  /** The values of an enum. QEMU has listed them as `members` since 6.2, and as `values` before. */
  values(name: string): string[] {
    const type = this.get(name);
    if (type['meta-type'] !== 'enum') throw new Error(`the QMP type '${name}' is not an enum`);
    return type.members?.map((each) => each.name) ?? type.values ?? [];
  }
}

/** An order that is the same in every locale. */
export function compare(a: string, b: string): number {
  return Number(a > b) - Number(a < b);
}
