// Decides which requests the relays hold, and when those are delivered.
import { setTimeout as sleep } from 'node:timers/promises';
import { hasKinds, kindOf } from './requests.js';
import { LONG_FAULT_MS } from './timeouts.js';

/** The other senders wait for their deadline, which takes seconds of the run. */
const SHARE_FAILED_AT_ONCE = 0.7;
const DELIVERY_ATTEMPTS = 20;

export class Delays {
  /** Each request that was held, with its kind, its times, and whether its target answered in the end. */
  records = [];
  #passed = new Map();
  #wanted = [];
  #held = new Set();

  constructor(random) {
    this.random = random;
  }

  /**
   * Holds the next request of this kind, at whichever relay. The result gains a function `release` once that has come.
   * If nobody calls it, the request is delivered after `delayMs`, and so during a later fault.
   */
  holdNext(kind, delayMs = this.#randomDelay()) {
    const hold = { kind, delayMs, failsAtOnce: this.random() < SHARE_FAILED_AT_ONCE, release: undefined };
    this.#wanted.push(hold);
    return hold;
  }

  /** How many requests of this kind have gone through without a delay. */
  passed(kind) {
    return this.#passed.get(kind) ?? 0;
  }

  /** Holds no more, and resolves once all that was held has been delivered. */
  async releaseAll() {
    this.#wanted = [];
    await Promise.all([...this.#held].map(({ release }) => release()));
  }

  mayHold(path) {
    return hasKinds(path);
  }

  /** A relay asks this about each request. It passes the request on itself unless there is a result. */
  offer(path, message, deliver) {
    return this.offerKind(kindOf(path, message), path, deliver);
  }

  offerKind(kind, path, deliver) {
    const position = this.#wanted.findIndex((hold) => hold.kind === kind);
    if (position < 0) return void this.#passed.set(kind, this.passed(kind) + 1);
    const [hold] = this.#wanted.splice(position, 1);
    const record = { kind, path, failedAtOnce: hold.failsAtOnce, heldAt: performance.now(), answered: false };
    let delivery;
    hold.release = () => (delivery ??= this.#deliver(record, deliver).then(() => this.#held.delete(hold)));
    setTimeout(hold.release, hold.delayMs).unref();
    this.records.push(record);
    this.#held.add(hold);
    return hold;
  }

  #randomDelay() {
    const { random } = this;
    return random() < 0.5 ? 6000 + random() * 6000 : LONG_FAULT_MS * (1 + random());
  }

  // A later fault may have stopped the target for a while.
  async #deliver(record, deliver) {
    const deadline = performance.now() + LONG_FAULT_MS;
    for (let left = DELIVERY_ATTEMPTS; left > 0 && performance.now() < deadline; left--) {
      record.releasedAt = performance.now();
      record.answered = await deliver();
      if (record.answered) return;
      await sleep(500);
    }
  }
}
