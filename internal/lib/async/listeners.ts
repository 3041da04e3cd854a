/** Adds a listener, and returns a function that removes it. */
export type Subscribe<T = void> = (listener: (value: T) => void) => () => void;

/** A set of callbacks that are notified together. */
export class Listeners<T = void> {
  readonly #all = new Set<(value: T) => void>();

  readonly subscribe: Subscribe<T> = (listener) => {
    this.#all.add(listener);
    return () => void this.#all.delete(listener);
  };

  get isEmpty(): boolean {
    return this.#all.size === 0;
  }

  tell(value: T): void {
    for (const listener of [...this.#all]) listener(value);
  }
}

/** Resolves once `holds` returns true, or the signal aborts. It is checked now and after each notification. */
export function until(holds: () => boolean, subscribe: Subscribe<unknown>, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const look = (): void => {
      if (!signal.aborted && !holds()) return;
      unsubscribe();
      signal.removeEventListener('abort', look);
      resolve();
    };
    const unsubscribe = subscribe(look);
    signal.addEventListener('abort', look);
    look();
  });
}
