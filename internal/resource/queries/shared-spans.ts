// A large derived value has thousands of spans, and keeps them when it is updated. Telling the store of them again for
// each query and each change would cost more than the rest of the evaluation. So they are observed once, for all queries.
import { inTurns, type Steps, visiting } from '../../lib/async/steps.js';
import type { Span } from '../../storage/index-keys.js';
import type { Observer, Store } from '../../storage/store.js';
import { SPAN_BYTES } from './request.js';

export const SPANS_PER_STEP = 256;

/** One list of spans, which the store observes for as long as it has users. */
export class SharedSpans {
  /** All of the spans are covered once `observing` has ended. */
  readonly observers: Observer[] = [];
  readonly listeners = new Set<() => void>();
  readonly #stops: (() => void)[] = [];
  #users = 0;

  constructor(
    private readonly store: Store,
    private readonly spans: readonly Span[],
    private readonly ignoresStatus: boolean,
    private readonly forget: () => void,
  ) {}

  /** One user's share of the memory. */
  get bytes(): number {
    return Math.ceil((this.spans.length * SPAN_BYTES) / Math.max(1, this.#users));
  }

  use(): this {
    this.#users++;
    return this;
  }

  release(caller: string): void {
    if (--this.#users > 0) return;
    this.forget();
    void inTurns(
      caller,
      visiting(this.#stops, 1, (stop) => stop()),
    );
  }

  /** Any number of users may take these steps at the same time. */
  *observing(): Steps {
    const { spans, observers, ignoresStatus } = this;
    const changed = (): void => {
      for (const listener of this.listeners) listener();
    };
    while (observers.length * SPANS_PER_STEP < spans.length) {
      const start = observers.length * SPANS_PER_STEP;
      const observer = { spans: spans.slice(start, start + SPANS_PER_STEP), ignoresStatus, changed, isLasting: true };
      observers.push(observer);
      this.#stops.push(this.store.observe(observer));
      yield;
    }
  }
}

export class SharedSpansTable {
  readonly #ofData = new Map<readonly Span[], SharedSpans>();
  readonly #ofAll = new Map<readonly Span[], SharedSpans>();

  constructor(private readonly store: Store) {}

  /** The caller must release it. */
  use(spans: readonly Span[], ignoresStatus: boolean): SharedSpans {
    const table = ignoresStatus ? this.#ofData : this.#ofAll;
    const shared = table.get(spans) ?? new SharedSpans(this.store, spans, ignoresStatus, () => table.delete(spans));
    table.set(spans, shared);
    return shared.use();
  }
}
