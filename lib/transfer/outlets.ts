import type { FileHandle } from 'node:fs/promises';
import { finished, type Writable } from 'node:stream';
import type { WritableStream } from 'node:stream/web';
import { ignore, type Scope } from '../util/scope.js';

/** A download's target that takes bytes in order only. */
export interface Outlet {
  /** Resolves when it can take more. */
  write(bytes: Uint8Array): Promise<unknown>;
  end(): Promise<unknown>;
  /** Must leave no reader thinking that it got everything. */
  fail(error: unknown): void;
}

/** Whether `value` is a Node writable stream, or enough like one, as an HTTP response is. */
export function isNodeWritable(value: unknown): value is Writable {
  return typeof value === 'object' && value !== null && ['write', 'end', 'on'].every((name) => name in value);
}

/** Whether `value` is a web writable stream. */
export function isWebWritable(value: unknown): value is WritableStream<Uint8Array> {
  return typeof value === 'object' && value !== null && 'getWriter' in value;
}

/** An error or an early close of `stream` cancels `scope`. One that it does not `own` is left open. */
export function nodeOutlet(stream: Writable, own: boolean, scope: Scope): Outlet {
  let unwatch: () => void = ignore;
  const done = new Promise<void>((resolve) => {
    unwatch = finished(stream, { readable: false }, (error) => (error ? scope.cancel(error) : resolve()));
  });
  return {
    write: (bytes) =>
      new Promise<void>((resolve, reject) =>
        stream.write(bytes, (error) => (error ? reject(stream.errored ?? error) : resolve())),
      ),
    async end() {
      if (!own) return unwatch();
      stream.end();
      await done;
    },
    fail(error) {
      if (own) stream.destroy(error instanceof Error ? error : undefined);
      else if (!stream.errored) unwatch();
    },
  };
}

/** As `nodeOutlet`. */
export function webOutlet(stream: WritableStream<Uint8Array>, own: boolean, scope: Scope): Outlet {
  const writer = stream.getWriter();
  let released = false;
  const release = () => {
    released = true;
    writer.releaseLock();
  };
  writer.closed.catch((error) => released || scope.cancel(error));
  return {
    write: (bytes) => writer.write(bytes),
    async end() {
      if (own) await writer.close();
      release();
    },
    fail(error) {
      if (own) writer.abort(error).catch(ignore);
      release();
    },
  };
}

/** A character device, or a file that appends. */
export function handleOutlet(handle: FileHandle, sync: boolean, close: () => Promise<void>): Outlet {
  return {
    async write(bytes) {
      for (let done = 0; done < bytes.length; ) done += (await handle.write(bytes, done)).bytesWritten;
    },
    async end() {
      if (sync && (await handle.stat()).isFile()) await handle.sync();
      await close();
    },
    fail: () => void close().catch(ignore),
  };
}
