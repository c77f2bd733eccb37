import { children, type Element, find, parse } from './xml.js';

/** The `<disk>` elements of a domain's XML. */
export function diskElements(xml: string): { target: string; element: Element }[] {
  return children(find(parse(xml), 'devices'), 'disk').map((element) => ({
    target: find(element, 'target')?.attributes.dev ?? '',
    element,
  }));
}

/** The empty drive of a running guest still has a `<source>`, with only an index. */
export function hasMedium(layer: Element): boolean {
  const names = Object.keys(find(layer, 'source')?.attributes ?? {});
  return names.some((name) => name !== 'index' && name !== 'startupPolicy');
}
