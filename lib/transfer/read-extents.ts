import { setImmediate } from 'node:timers/promises';
import { ignore } from '../util/scope.js';
import { Inbox } from './inbox.js';
import type { Place } from './job.js';
import { MIN_DOWNLOAD_ZEROS, ReadRange } from './read-range.js';
import { volumeShrank } from './span.js';
import type { Transfer } from './transfer.js';
import type { Extent } from './types.js';

const BUFFER = 1 << 20;
/** On a slow link, a buffer is handed over part full after this long. */
const MAX_DELAY_MS = 100;

/** What to read, and how. With `counted`, it is the transfer's own data, which its meter follows. */
export interface ExtentRequest {
  offset: number;
  length?: number;
  sparse?: boolean;
  detectZeros?: boolean;
  counted?: boolean;
}

/** Gives `emit` a range's extents in order, and reads one ahead meanwhile. Their bytes are its own for good. */
export async function readExtents(
  transfer: Transfer,
  place: Place,
  request: ExtentRequest,
  emit: (extent: Extent) => Promise<unknown>,
): Promise<void> {
  const { settings } = transfer;
  const { sparse = true, detectZeros, counted } = request;
  const range = new ReadRange(request, settings);
  let position = range.offset;
  const inbox = new Inbox();
  await transfer.attempt(async (reach) => {
    const job = await reach(place);
    await range.measure(job);
    if (counted) transfer.meter.total = range.length;
    if (position === range.end) return;
    const search = { minZeros: sparse && detectZeros ? MIN_DOWNLOAD_ZEROS : 0, position };
    const link = await job.open({
      upload: false,
      offset: position,
      length: range.end - position,
      sparse,
      ...search,
    });
    const fetch = (offset: number) => {
      const room = inbox.room(Math.min(BUFFER, range.end - offset));
      const plan = {
        stopAtGap: 1,
        maxData: room.length,
        maxMs: MAX_DELAY_MS,
        pace: transfer.meter.pace,
      };
      const fetching = link.pump({ link: link.handle }, { bytes: room }, plan);
      fetching.catch(ignore);
      return fetching;
    };
    const deliver = async (extent: Extent, data: number, holes: number) => {
      // Raced with the transfer, not the attempt: a retry must wait for what the consumer is taking.
      await transfer.scope.race(emit(extent));
      position += data + holes;
      if (counted) transfer.meter.add(data, holes);
    };
    for (let next = fetch(position), more = true; more; ) {
      const { data, gap, stop } = await next;
      const bytes = inbox.take(data);
      more = stop !== 'end';
      if (more) next = fetch(position + data + gap);
      else job.release(link);
      if (data > 0) await deliver({ kind: 'data', offset: position, data: bytes }, data, 0);
      if (gap > 0) await deliver({ kind: 'hole', offset: position, length: gap }, 0, gap);
    }
    if (position !== range.end) throw volumeShrank(job);
  });
}

/** The bytes of an extent. A hole's come as fresh zeros, and let the event loop turn meanwhile. */
export async function* bytesOf(extent: Extent): AsyncGenerator<Uint8Array> {
  if (extent.kind === 'data') return yield extent.data;
  for (let done = 0; done < extent.length; done += BUFFER) {
    if (done > 0) await setImmediate();
    yield Buffer.alloc(Math.min(extent.length - done, BUFFER));
  }
}
