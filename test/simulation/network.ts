// Carries every request of a simulation, to the log or to another server. While it is `faulty` it delays, drops and
// repeats requests and answers, and so reorders them too.

const LONGEST_DELAY_MS = 3000;
const TIMED_OUT = new Error('the request timed out');

export class SimulatedNetwork {
  isFaulty = false;
  /** When the last request that is on its way will arrive. */
  quietAt = 0;
  counts = { delayed: 0, dropped: 0, repeated: 0 };

  constructor(scheduler, random) {
    Object.assign(this, { scheduler, random });
    // Each schedule has weather of its own: some lose little, and some a lot.
    this.rates = { drop: random() * 0.08, delay: random() * 0.2, repeat: random() * 0.1 };
  }

  /** `to` is absent for the log. A request takes effect whenever it arrives, whether or not its sender still waits. */
  call(from, to, timeoutMs, request) {
    const { scheduler } = this;
    return new Promise((resolve, reject) => {
      const cancel = scheduler.after(from, timeoutMs, () => reject(TIMED_OUT));
      const answering = (settle) => (result) => this.#carry(from, to, () => settle(result) ?? cancel());
      const serve = () => void (async () => await request())().then(answering(resolve), answering(reject));
      this.#carry(to, from, serve);
      if (this.#happens('repeat', 'repeated')) this.#carry(to, from, serve, true);
    });
  }

  #carry(to, from, deliver, isLate = false) {
    const { scheduler, random } = this;
    const isCutOff = this.isFaulty && (to?.cutUntil > scheduler.now || from?.cutUntil > scheduler.now);
    if (isCutOff || this.#happens('drop', 'dropped')) return;
    // Times are whole milliseconds, and most messages take 5, so that many events share one moment.
    const ms = isLate || this.#happens('delay', 'delayed') ? Math.ceil(random() ** 3 * LONGEST_DELAY_MS) : 5;
    this.quietAt = Math.max(this.quietAt, scheduler.now + ms);
    scheduler.after(to, ms, deliver);
  }

  #happens(kind, count) {
    if (!this.isFaulty || this.random() >= this.rates[kind]) return false;
    this.counts[count]++;
    return true;
  }
}
