import { Listeners } from './listeners.js';

/** A value that can be replaced while the program runs, as by a reload. */
export class Live<T> {
  readonly changes = new Listeners<T>();

  constructor(public value: T) {}

  /** A value that is computed again whenever any of the sources notifies. */
  static derived<T>(compute: () => T, sources: readonly ((listener: () => void) => unknown)[]): Live<T> {
    const live = new Live(compute());
    for (const subscribe of sources) subscribe(() => live.set(compute()));
    return live;
  }

  set(value: T): void {
    this.value = value;
    this.changes.tell(value);
  }

  /** Calls back now, and after each change. */
  follow(listener: (value: T) => void): void {
    listener(this.value);
    this.changes.subscribe(listener);
  }
}
