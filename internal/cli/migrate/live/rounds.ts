import { ConditionVariable } from '../../../lib/async/condition-variable.js';
import { messageOf } from '../../../lib/errors.js';
import { sleep, systemClock } from '../../../lib/time/clock.js';

const PAUSE_MS = 50;
const RETRY_MS = 500;

/** Repeats a comparison of the two sides whenever it is told of a change, and keeps track of how far behind it is. */
export class Rounds {
  problems: readonly string[] = [];
  /** The highest sync request that a finished round began after. */
  synced = -1;
  #requested = 0;
  #isDue = true;
  /** When the oldest change arrived that no finished round has seen, as a `performance.now()` value. */
  #behindSince: number | undefined = performance.now();
  #dueSince = performance.now();
  readonly #changes = new ConditionVariable();

  constructor(
    private readonly round: () => Promise<readonly string[]>,
    private readonly finished: () => void,
  ) {}

  get lagMs(): number {
    return this.#behindSince === undefined ? 0 : performance.now() - this.#behindSince;
  }

  readonly wake = (): void => {
    if (!this.#isDue) this.#dueSince = performance.now();
    this.#behindSince ??= performance.now();
    this.#isDue = true;
    this.#changes.notifyAll();
  };

  request(number: number): void {
    if (number === this.#requested) return;
    this.#requested = number;
    this.wake();
  }

  async run(signal: AbortSignal): Promise<void> {
    signal.addEventListener('abort', this.wake);
    for (; !signal.aborted; await this.#changes.waitUntil(() => this.#isDue || signal.aborted)) {
      const requested = this.#requested;
      this.#isDue = false;
      let pauseMs = PAUSE_MS;
      try {
        this.problems = await this.round();
        this.synced = requested;
        this.#behindSince = this.#isDue ? this.#dueSince : undefined;
      } catch (error) {
        [this.problems, this.#isDue, pauseMs] = [[messageOf(error)], true, RETRY_MS];
      }
      this.finished();
      await sleep(systemClock, pauseMs, signal);
    }
  }
}
