import type { PraetorError } from '../lib/errors.js';

/** Runs an agent's clean-ups in reverse order, once, whatever causes it to stop. */
export class Lifecycle {
  readonly #cleanups: (() => unknown)[] = [];
  #stopping: Promise<void> | undefined;
  #failure: PraetorError | undefined;
  #report: (failure: PraetorError | undefined) => void = () => {};
  #started = (): void => {};
  readonly #starting = new Promise<void>((resolve) => {
    this.#started = resolve;
  });
  /** Resolves once the agent has stopped. If a fatal error stopped it, it resolves to that error. */
  readonly ended = new Promise<PraetorError | undefined>((resolve) => {
    this.#report = resolve;
  });

  readonly defer = (cleanup: () => unknown): void => {
    this.#cleanups.push(cleanup);
  };

  /** No more clean-ups will be added. */
  started(): void {
    this.#started();
  }

  readonly stop = (): Promise<void> => {
    this.#stopping ??= this.#unwind().finally(() => this.#report(this.#failure));
    return this.#stopping;
  };

  readonly fail = (error: PraetorError): void => {
    if (!this.#stopping) this.#failure = error;
    this.stop().catch(() => {});
  };

  async #unwind(): Promise<void> {
    await this.#starting;
    for (const cleanup of this.#cleanups.reverse()) await cleanup();
  }
}
