// Collects the declarations that a package's entry points export, and all that those refer to.
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parseAst } from 'rolldown/parseAst';

const SKIPPED = /qmp\/generated\//;
const nameOf = (node) => (node?.id ?? node?.declarations?.[0].id)?.name;

/** A declaration file's own declarations, the names it takes from other files, and the names it exports. */
function parse(file) {
  const text = readFileSync(file, 'utf8').replace(/^ *\/\*\*.*?\*\/\s*?\n/gms, '');
  const module = { text, own: [], links: new Map(), exported: [] };
  for (const statement of parseAst(text, { lang: 'dts' }).body) {
    const { type, source, specifiers = [], declaration = statement } = statement;
    const from = source?.value.startsWith('.') && join(dirname(file), source.value.replace(/js$/, 'd.ts'));
    const links = specifiers.map(({ imported, local, exported }) => [
      (exported ?? local).name,
      (imported ?? local).name,
    ]);
    if (type === 'ExportAllDeclaration') links.push(...parse(from).exported.map((name) => [name, name]));
    if (from) for (const [name, original] of links) module.links.set(name, [from, original]);
    if (nameOf(declaration)) module.own.push(declaration);
    if (type.startsWith('Export'))
      module.exported.push(...(nameOf(declaration) ? [nameOf(declaration)] : links.map(([name]) => name)));
  }
  return module;
}

/** The names that a piece of syntax refers to. */
function references(node) {
  if (node === null || typeof node !== 'object') return [];
  const target = node.typeName ?? node.exprName ?? node.superClass ?? node.expression;
  const name = target?.name ?? target?.left?.name;
  return [...(name ? [name] : []), ...Object.values(node).flatMap(references)];
}

/**
 * The names that each entry exports, and the text of every declaration behind them, without comments.
 * It is sorted by name, so that moving a declaration to another file changes nothing.
 */
export function publicDeclarations(entries) {
  const modules = new Map();
  const load = (file) => modules.get(file) ?? modules.set(file, parse(file)).get(file);
  const found = new Map();

  function visit(file, name) {
    if (SKIPPED.test(file) || found.has(`${name} ${file}`)) return;
    const { text, own, links } = load(file);
    if (links.has(name)) return visit(...links.get(name));
    const nodes = own.filter((node) => nameOf(node) === name);
    found.set(`${name} ${file}`, nodes.map(({ start, end }) => text.slice(start, end)).join('\n'));
    for (const other of references(nodes)) visit(file, other);
  }

  const lists = Object.entries(entries).map(([entry, file]) => {
    const names = load(file).exported.toSorted();
    for (const name of names) visit(file, name);
    return `${entry} exports\n    ${names.join('\n    ')}`;
  });
  const texts = [...found.keys()].sort().map((key) => found.get(key));
  return `${[...lists, ...texts.filter(Boolean)].join('\n\n')}\n`;
}
