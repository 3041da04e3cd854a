/** Wakes all who wait, so that each can look again at whatever it is waiting for. */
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
