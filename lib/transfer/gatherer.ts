import type { Scope } from '../util/scope.js';
import type { Piece } from './chunks.js';

const LARGE = 256 * 1024;
const STAGE = 1024 * 1024;

/**
 * Spares small chunks a trip to the native thread each: those that come while a send is under way are
 * copied together for the next. Large chunks go as they are. Either way a chunk is free when `add` resolves.
 */
export class Gatherer {
  readonly #send: (piece: Piece) => Promise<void>;
  readonly #scope: Scope;
  #stage: Buffer | undefined;
  #spare: Buffer | undefined;
  #staged = 0;
  #sending: Promise<void> | undefined;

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
    if (this.#staged + piece.length > STAGE) await this.#sending;
    this.#scope.throwIfCancelled();
    this.#stage ??= Buffer.allocUnsafeSlow(STAGE);
    this.#stage.set(piece, this.#staged);
    this.#staged += piece.length;
    if (!this.#sending) this.#sendStage();
  }

  async drain(): Promise<void> {
    await this.idle();
    this.#scope.throwIfCancelled();
  }

  /** Resolves when no send is under way. Never rejects. */
  async idle(): Promise<void> {
    while (this.#sending) await this.#sending;
  }

  #sendStage(): void {
    this.#sending = undefined;
    if (!this.#stage || this.#staged === 0 || this.#scope.cancelled) return;
    const bytes = this.#stage.subarray(0, this.#staged);
    [this.#stage, this.#spare, this.#staged] = [this.#spare, this.#stage, 0];
    this.#sending = this.#send(bytes)
      .catch((error) => this.#scope.cancel(error))
      .then(() => this.#sendStage());
  }
}
