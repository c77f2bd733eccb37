import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

/** Loads a CommonJS dependency when it is first needed, and faster than `import` would. */
export const load = createRequire(import.meta.url);

/** The path of a file of this package, wherever the bundler has put the calling code. */
export function packagePath(relative = ''): string {
  return join(dirname(load.resolve('virtstream/package.json')), relative);
}
