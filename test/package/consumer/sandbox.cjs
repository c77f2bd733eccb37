const { connect } = require('virtstream');
const { startSandbox } = require('virtstream/testing');

startSandbox().then(async (sandbox) => {
  const conn = await connect(sandbox.uri);
  console.log((await (await conn.pool(sandbox.pool)).info()).state);
  await conn.close();
  await sandbox.stop();
});
