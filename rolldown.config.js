// Joins lib/ into a few files: loading its modules one by one would double the time of an import.
// tsc checks the types and writes the declarations.
export default {
  // The benchmark reads sizes as the command does.
  input: Object.fromEntries(
    ['index', 'cli/main', 'cli/numbers', 'cli/progress', 'testing/index', 'testing/supervisor'].map(
      (name) => [name, `lib/${name}.ts`],
    ),
  ),
  platform: 'node',
  external: (id) => !/^(\.|\/|lib\/)/.test(id),
  preserveEntrySignatures: 'strict',
  output: { dir: 'dist', chunkFileNames: 'chunks/[name].js', minifyInternalExports: false },
};
