import { ignore } from '../util/scope.js';
import type { Place } from './job.js';
import { MIN_DOWNLOAD_ZEROS, ReadRange } from './read-range.js';
import { volumeShrank } from './span.js';
import type { Transfer } from './transfer.js';
import type { Extent } from './types.js';

const BUFFER = 1 << 20;
const WORTH_FILLING = 16 * 1024;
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
  let room = Buffer.alloc(0);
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
      const wanted = Math.min(BUFFER, range.end - offset);
      if (room.length < Math.min(WORTH_FILLING, wanted)) room = Buffer.allocUnsafeSlow(wanted);
      const plan = {
        stopAtGap: 1,
        maxData: room.length,
        maxMs: MAX_DELAY_MS,
        bytesPerSecond: settings.maxBytesPerSecond,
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
      const bytes = room.subarray(0, data);
      room = room.subarray(data);
      more = stop !== 'end';
      if (more) next = fetch(position + data + gap);
      else job.release(link);
      if (data > 0) await deliver({ kind: 'data', offset: position, data: bytes }, data, 0);
      if (gap > 0) await deliver({ kind: 'hole', offset: position, length: gap }, 0, gap);
    }
    if (position !== range.end) throw volumeShrank(job);
  });
}

/** The bytes of an extent, a hole's as fresh zeros. */
export function* bytesOf(extent: Extent): Generator<Uint8Array> {
  if (extent.kind === 'data') yield extent.data;
  else for (let left = extent.length; left > 0; left -= BUFFER) yield Buffer.alloc(Math.min(left, BUFFER));
}
