// Serves the volumes of a storage pool over HTTP:
//
//   node examples/disk-service.js URI POOL [PORT]
//
// GET and HEAD /NAME read a volume, or a range of it. PUT /NAME replaces what a volume holds. There is no
// authentication, so it listens on loopback alone.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'virtstream';

/** The bytes that a Range header asks for. HTTP lets a server ignore all but a single, well-formed range. */
function parseRange(header, size) {
  const [, first, last] = /^bytes=(\d*)-(\d*)$/.exec(header) ?? [];
  if (!first && !last) return undefined;
  if (!first) return { start: Math.max(0, size - Number(last)), end: size };
  if (last && Number(last) < Number(first)) return undefined;
  return { start: Number(first), end: last ? Math.min(size, Number(last) + 1) : size };
}

async function get(volume, request, response, signal) {
  const { size } = await volume.info({ signal });
  // A volume has no ETag, so an If-Range never matches.
  const range = request.headers['if-range'] ? undefined : parseRange(request.headers.range, size);
  const { start, end } = range ?? { start: 0, end: size };
  if (range && start >= end) return response.writeHead(416, { 'content-range': `bytes */${size}` }).end();

  response.strictContentLength = true;
  response.writeHead(range ? 206 : 200, {
    'accept-ranges': 'bytes',
    'content-type': 'application/octet-stream',
    'content-length': end - start,
    ...(range && { 'content-range': `bytes ${start}-${end - 1}/${size}` }),
  });
  if (request.method === 'HEAD') return response.end();

  // A download can fail after its last byte. Staying one chunk behind keeps the body short if it does.
  let held;
  for await (const chunk of volume.createReadStream({ offset: start, length: end - start, signal })) {
    if (held && !response.write(held)) await once(response, 'drain', { signal });
    held = chunk;
  }
  response.end(held);
}

async function put(volume, request, response, signal) {
  if (request.headers['content-range']) return response.writeHead(400).end('PUT takes a whole volume\n');
  // The request is read only as fast as the daemon writes.
  await volume.upload(request, { truncate: true, signal });
  response.writeHead(204).end();
}

async function serve(pool, request, response) {
  const handler = { GET: get, HEAD: get, PUT: put }[request.method];
  if (!handler) return response.writeHead(405, { allow: 'GET, HEAD, PUT' }).end();

  const gone = new AbortController();
  response.on('close', () => gone.abort());
  const { signal } = gone;
  try {
    const name = decodeURIComponent(request.url.slice(1).split('?')[0]);
    await handler(await pool.volume(name, { signal }), request, response, signal);
  } catch (error) {
    console.error(`${request.method} ${request.url}: ${signal.aborted ? 'cancelled' : error.message}`);
    if (response.headersSent) response.destroy();
    else response.writeHead(statusOf(error), { connection: 'close' }).end(`${error.message}\n`);
  }
}

function statusOf(error) {
  if (error.code === 'VIR_ERR_NO_STORAGE_VOL') return 404;
  return error instanceof URIError || error.code === 'ERR_INVALID_ARG_VALUE' ? 400 : 500;
}

const [uri, name, port = 8080] = process.argv.slice(2);
if (!name) {
  console.error('Usage: node disk-service.js URI POOL [PORT]');
  process.exit(2);
}

let conn;
let server;
try {
  conn = await connect(uri);
  const pool = await conn.pool(name);
  // Node gives a request five minutes by default, which is too short for a large disk.
  server = createServer({ requestTimeout: 0 }, (request, response) => serve(pool, request, response));
  await once(server.listen(Number(port), '127.0.0.1'), 'listening');
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => conn.close());
  console.log(`Serving ${name} at http://127.0.0.1:${server.address().port}/`);
  if ((await conn.closed) !== 'client') throw new Error('the connection to libvirt was lost');
} catch (error) {
  console.error(`The service failed: ${error.message}`);
  process.exitCode = 1;
} finally {
  server?.close().closeAllConnections();
  await conn?.close();
}
