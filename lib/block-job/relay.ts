import type { JobObserver, Outcome } from './driver.js';

/** Passes a job's news on to its observer. A driver listens before there is one, so this keeps them until then. */
export class Relay implements JobObserver {
  #observer: JobObserver | undefined;
  #ready = false;
  #outcome: Outcome | undefined;

  get isObserved(): boolean {
    return this.#observer !== undefined;
  }

  observe(observer: JobObserver): void {
    this.#observer = observer;
    if (this.#ready) observer.ready();
    if (this.#outcome) observer.end(this.#outcome);
  }

  ready(): void {
    this.#ready = true;
    this.#observer?.ready();
  }

  end(outcome: Outcome): void {
    this.#outcome ??= outcome;
    this.#observer?.end(this.#outcome);
  }

  /** What is kept was about an earlier job. */
  forget(): void {
    this.#ready = false;
    this.#outcome = undefined;
  }
}
