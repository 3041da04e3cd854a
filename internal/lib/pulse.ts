/** Wakes all who wait, so that each can look again at whatever it is waiting for. */
export class Pulse {
  #next: Promise<void> | undefined;
  #fire: (() => void) | undefined;

  next(): Promise<void> {
    this.#next ??= new Promise((resolve) => {
      this.#fire = resolve;
    });
    return this.#next;
  }

  fire(): void {
    this.#fire?.();
    this.#next = this.#fire = undefined;
  }

  async until(holds: () => boolean): Promise<void> {
    while (!holds()) await this.next();
  }
}
