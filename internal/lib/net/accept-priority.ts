/**
 * Node.js accepts one connection in each turn of the event loop, and a busy server's turns are long. When a thousand
 * clients connect at once, the last would wait for a thousand such turns. So after a connection is accepted, requests are
 * held until a turn passes without another, which keeps those turns short.
 */
export class AcceptPriority {
  #held: (() => void)[] | undefined;
  #hasAccepted = false;

  /** No request is held for longer than `longestMs` and one turn. */
  constructor(private readonly longestMs: number) {}

  accepted(): void {
    this.#hasAccepted = true;
    if (this.#held) return;
    const [held, deadline]: [(() => void)[], number] = [[], performance.now() + this.longestMs];
    const check = (): void => {
      if (this.#hasAccepted && performance.now() < deadline) {
        this.#hasAccepted = false;
        return void setImmediate(check);
      }
      this.#held = undefined;
      for (const serve of held) serve();
    };
    this.#held = held;
    setImmediate(check);
  }

  get isHolding(): boolean {
    return this.#held !== undefined;
  }

  /** Calls `serve`, at once unless it is holding. `serve` must not throw. */
  hold(serve: () => void): void {
    if (this.#held) this.#held.push(serve);
    else serve();
  }
}
