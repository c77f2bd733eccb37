import { VirtstreamError } from '../errors.js';
import { MAX_DEPTH, parseJson } from './json.js';

const [QUOTE, BACKSLASH, OPEN, CLOSE, OPEN_LIST, CLOSE_LIST] = Buffer.from('"\\{}[]');
const BLANKS = new Set(Buffer.from(' \t\r\n'));

/** The error for a peer that does not speak QMP. */
export function protocolError(problem: string, cause?: unknown): VirtstreamError {
  return new VirtstreamError('ERR_PROTOCOL', `the QMP peer sent ${problem}`, cause ? { cause } : undefined);
}

/**
 * Finds the JSON objects in a stream of bytes, however it is cut up. It follows the brackets rather than
 * lines, since a "pretty" monitor breaks messages into lines, and looks at each byte once.
 */
export class Framer {
  readonly #maxBytes: number;
  #held = Buffer.alloc(0);
  #length = 0;
  #depth = 0;
  #inString = false;
  #escaped = false;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  /** The messages that `chunk` completes. After it has thrown, the framer is of no more use. */
  *push(chunk: Buffer): Generator<Record<string, unknown>> {
    for (let begin = 0; ; ) {
      while (this.#depth === 0 && BLANKS.has(chunk[begin] as number)) begin++;
      if (begin === chunk.length) return;
      if (this.#depth === 0 && chunk[begin] !== OPEN)
        throw protocolError('something that is not a JSON object');
      const end = this.#scan(chunk, begin);
      this.#hold(chunk.subarray(begin, end));
      if (this.#depth === 0) yield this.#parse();
      begin = end;
    }
  }

  /** Returns the end of the current message, or of the chunk. */
  #scan(chunk: Buffer, begin: number): number {
    for (let at = begin; at < chunk.length; at++) {
      const byte = chunk[at];
      if (this.#escaped) this.#escaped = false;
      else if (byte === QUOTE) this.#inString = !this.#inString;
      else if (this.#inString) this.#escaped = byte === BACKSLASH;
      else if (byte === OPEN || byte === OPEN_LIST) {
        if (++this.#depth > MAX_DEPTH)
          throw protocolError(`a message that is nested more than ${MAX_DEPTH} deep`);
      } else if ((byte === CLOSE || byte === CLOSE_LIST) && --this.#depth === 0) return at + 1;
    }
    return chunk.length;
  }

  #hold(bytes: Buffer): void {
    const length = this.#length + bytes.length;
    if (length > this.#maxBytes)
      throw protocolError(`a message of more than ${this.#maxBytes} bytes (maxMessageBytes)`);
    if (length > this.#held.length) {
      const larger = Buffer.allocUnsafe(Math.min(this.#maxBytes, Math.max(length, 2 * this.#length)));
      this.#held.copy(larger, 0, 0, this.#length);
      this.#held = larger;
    }
    this.#length += bytes.copy(this.#held, this.#length);
  }

  #parse(): Record<string, unknown> {
    const text = this.#held.toString('utf8', 0, this.#length);
    this.#held = Buffer.alloc(0);
    this.#length = 0;
    try {
      return parseJson(text) as Record<string, unknown>;
    } catch (error) {
      throw protocolError('a message that is not valid JSON', error);
    }
  }
}
