import { connect } from 'virtstream';

const [uri, path, source, target] = process.argv.slice(2);
const conn = await connect(uri);
const vol = await conn.volume(path);
await vol.upload(source);
await vol.download(target);
await conn.close();
