import { ignore } from './scope.js';

/**
 * Starts to take items from `source` now, and keeps doing so while those not yet passed on weigh less
 * than `limit`. A failure comes after the items before it.
 */
export function readAhead<T>(
  source: AsyncIterator<T>,
  limit: number,
  weigh: (item: T) => number,
): AsyncIterable<T> {
  const asked: Promise<IteratorResult<T>>[] = [];
  let weight = 0;
  let asking = false;
  const ask = () => {
    if (asking || weight >= limit) return;
    asking = true;
    const result = source.next().then((next) => {
      if (next.done) return next;
      weight += weigh(next.value);
      asking = false;
      ask();
      return next;
    });
    result.catch(ignore);
    asked.push(result);
  };
  const next = async (): Promise<IteratorResult<T>> => {
    const result = await (asked.shift() as Promise<IteratorResult<T>>);
    if (!result.done) weight -= weigh(result.value);
    ask();
    return result;
  };
  ask();
  return { [Symbol.asyncIterator]: () => ({ next }) };
}
