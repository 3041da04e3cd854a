/** Wakes all waiters, so that each can check its condition again. */
export class ConditionVariable {
  #next: Promise<void> | undefined;
  #notify: (() => void) | undefined;

  wait(): Promise<void> {
    this.#next ??= new Promise((resolve) => {
      this.#notify = resolve;
    });
    return this.#next;
  }

  notifyAll(): void {
    this.#notify?.();
    this.#next = this.#notify = undefined;
  }

  async waitUntil(holds: () => boolean): Promise<void> {
    while (!holds()) await this.wait();
  }
}
