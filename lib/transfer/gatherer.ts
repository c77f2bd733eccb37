import type { Scope } from '../util/scope.js';
import type { Piece } from './chunks.js';

const LARGE = 256 * 1024;
const STAGE = 1024 * 1024;
/** How long small chunks wait for more. */
const LINGER_MS = 5;

/**
 * Spares small chunks a trip to the native thread each: they are copied together, into
 * one buffer while the other is sent. Large chunks go as they are. Either way a chunk is free when `add` resolves.
 */
export class Gatherer {
  readonly #send: (piece: Piece) => Promise<void>;
  readonly #scope: Scope;
  #stage: Buffer | undefined;
  #spare: Buffer | undefined;
  #staged = 0;
  #sending: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;

  /** A failure of `send` cancels `scope`. */
  constructor(scope: Scope, send: (piece: Piece) => Promise<void>) {
    this.#scope = scope;
    this.#send = send;
  }

  async add(piece: Piece): Promise<void> {
    if (typeof piece === 'number' || piece.length >= LARGE) {
      await this.drain();
      return this.#send(piece);
    }
    if (this.#staged + piece.length > STAGE) await this.#flush();
    this.#scope.throwIfCancelled();
    this.#stage ??= Buffer.allocUnsafeSlow(STAGE);
    this.#stage.set(piece, this.#staged);
    this.#staged += piece.length;
    this.#timer ??= setTimeout(() => this.#flush(), LINGER_MS);
  }

  async drain(): Promise<void> {
    await this.#flush();
    await this.idle();
    this.#scope.throwIfCancelled();
  }

  /** Resolves when no send is under way. Never rejects. */
  async idle(): Promise<void> {
    while (this.#sending) await this.#sending;
  }

  /** Starts to send what is staged, once the send before it is done. */
  async #flush(): Promise<void> {
    while (this.#sending) await this.#sending;
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (!this.#stage || this.#staged === 0 || this.#scope.cancelled) return;
    const bytes = this.#stage.subarray(0, this.#staged);
    [this.#stage, this.#spare, this.#staged] = [this.#spare, this.#stage, 0];
    this.#sending = this.#send(bytes)
      .catch((error) => this.#scope.cancel(error))
      .then(() => (this.#sending = undefined));
  }
}
