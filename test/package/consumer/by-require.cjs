const { connect } = require('virtstream');

const [uri, path, source, target] = process.argv.slice(2);
connect(uri).then(async (conn) => {
  const vol = await conn.volume(path);
  await vol.upload(source);
  await vol.download(target);
  await conn.close();
});
