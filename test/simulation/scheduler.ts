// A fake clock that runs callbacks in order of time. Each belongs to a process, which can be paused or killed.

/** The product batches work by turns of the event loop. This many let it come to rest between two moments. */
const TURNS = 2;

export class Scheduler {
  now = 0;
  /** Sorted from the latest to the earliest. Of two at the same time, the one that was added first runs first. */
  #events = [];

  /** `owner` is a process: `{ pausedUntil, isDead }`. Returns a function that cancels the call. */
  after(owner, ms, callback) {
    const event = { at: this.now + ms, owner, callback };
    this.#insert(event);
    return () => {
      event.callback = undefined;
    };
  }

  sleep(ms) {
    return new Promise((resolve) => this.after(undefined, ms, resolve));
  }

  /** Runs until the promise settles, and resolves as it does. It rejects if `limitMs` of fake time pass first. */
  async run(promise, limitMs) {
    let isSettled = false;
    const settled = () => {
      isSettled = true;
    };
    promise.then(settled, settled);
    for (const end = this.now + limitMs; ; ) {
      for (let turn = 0; turn < TURNS; turn++) await new Promise(setImmediate);
      if (isSettled) return await promise;
      while (this.#events.length > 0 && !this.#runNext());
      while (this.#events.at(-1)?.at === this.now) this.#runNext();
      if (this.now > end) throw new Error(`it did not end within ${limitMs} ms of simulated time`);
    }
  }

  #runNext() {
    const event = this.#events.pop();
    const { at, owner, callback } = event;
    if (!callback || owner?.isDead) return false;
    if (owner?.pausedUntil > at) return void this.#insert(Object.assign(event, { at: owner.pausedUntil }));
    this.now = at;
    callback();
    return true;
  }

  #insert(event) {
    let [low, high] = [0, this.#events.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.#events[middle].at > event.at) low = middle + 1;
      else high = middle;
    }
    this.#events.splice(low, 0, event);
  }
}
