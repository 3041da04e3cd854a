// Counts requests and their processor time by source, token, route and key prefix, in bounded memory.

export const DIMENSIONS = ['sources', 'tokens', 'routes', 'keyPrefixes'] as const;
export type Dimension = (typeof DIMENSIONS)[number];

const SLOT_MS = 10_000;
export const LONGEST_WINDOW_MS = 300_000;
/** Once one dimension of a slot has this many names, only the heaviest are kept. */
const MAX_NAMES = 1024;
/** How many are kept then, and when the slot ends: this many by requests, and this many by time. */
export const KEPT_NAMES = 50;
const MAX_NAME_LENGTH = 200;

export interface Load {
  requests: number;
  processorMs: number;
}

/** The names that one request is counted under. */
export interface LoadNames {
  readonly source: string;
  readonly token: string;
  readonly route: string;
  readonly keyPrefix: string | undefined;
}

export interface LoadSummary extends Readonly<Record<Dimension, Map<string, Load>>> {
  /** The time that it covers. */
  readonly windowMs: number;
  /** Exact, whereas a name's figures miss what it had whenever it was dropped. */
  readonly total: Load;
}

interface Slot extends Record<Dimension, Map<string, Load>> {
  readonly start: number;
  readonly total: Load;
}

/** All times are `performance.now()` values. */
export class LoadTable {
  readonly #startedAt: number;
  #ended: Slot[] = [];
  #slot: Slot;

  constructor(now = performance.now()) {
    this.#startedAt = now;
    this.#slot = emptySlot(now);
  }

  add({ source, token, route, keyPrefix }: LoadNames, requests: number, processorMs: number, now: number): void {
    if (now - this.#slot.start >= SLOT_MS) this.#beginSlot(now);
    const slot = this.#slot;
    slot.total.requests += requests;
    slot.total.processorMs += processorMs;
    count(slot.sources, source, requests, processorMs);
    count(slot.tokens, token, requests, processorMs);
    count(slot.routes, route, requests, processorMs);
    if (keyPrefix !== undefined) count(slot.keyPrefixes, keyPrefix, requests, processorMs);
  }

  /** For a request that has been counted already, without its key. */
  countKeyPrefix(keyPrefix: string): void {
    count(this.#slot.keyPrefixes, keyPrefix, 1, 0);
  }

  /** It covers whole slots, so up to 10 s more than was asked for. */
  summary(windowMs: number, now = performance.now()): LoadSummary {
    const slots = [...this.#ended, this.#slot].filter(({ start }) => start + SLOT_MS > now - windowMs);
    const start = Math.max(this.#startedAt, Math.min(now - windowMs, slots[0]?.start ?? now));
    const merged = emptySlot(start);
    for (const slot of slots) {
      addTo(merged.total, slot.total);
      for (const dimension of DIMENSIONS)
        for (const [name, load] of slot[dimension])
          merged[dimension].set(name, addTo(merged[dimension].get(name) ?? noLoad(), load));
    }
    for (const dimension of DIMENSIONS) keepHeaviest(merged[dimension], 2 * KEPT_NAMES);
    return { ...merged, windowMs: now - start };
  }

  /** The requests a second in each slot's time of the window, the oldest first. Without a name, it is of all requests. */
  rates(windowMs: number, of?: readonly [Dimension, name: string], now = performance.now()): number[] {
    const rates = new Array<number>(Math.ceil(windowMs / SLOT_MS)).fill(0);
    for (const slot of [...this.#ended, this.#slot]) {
      const age = Math.floor((now - slot.start) / SLOT_MS);
      const requests = (of ? slot[of[0]].get(of[1]) : slot.total)?.requests ?? 0;
      if (age >= 1 && age <= rates.length) rates[rates.length - age] = (1000 * requests) / SLOT_MS;
    }
    return rates;
  }

  #beginSlot(now: number): void {
    for (const dimension of DIMENSIONS) keepHeaviest(this.#slot[dimension], KEPT_NAMES);
    this.#ended = [...this.#ended, this.#slot].filter(({ start }) => start + SLOT_MS > now - LONGEST_WINDOW_MS);
    this.#slot = emptySlot(now);
  }
}

export function addTo<L extends Load>(sum: L, { requests, processorMs }: Load): L {
  sum.requests += requests;
  sum.processorMs += processorMs;
  return sum;
}

function count(loads: Map<string, Load>, whole: string, requests: number, processorMs: number): void {
  const name = whole.length > MAX_NAME_LENGTH ? whole.slice(0, MAX_NAME_LENGTH) : whole;
  const known = loads.get(name);
  if (known) {
    known.requests += requests;
    known.processorMs += processorMs;
    return;
  }
  if (loads.size >= MAX_NAMES) keepHeaviest(loads, KEPT_NAMES);
  // A slice of a string keeps the whole string alive, and that may be a request's head. So the name is copied.
  loads.set(Buffer.from(name, 'utf16le').toString('utf16le'), { requests, processorMs });
}

function keepHeaviest(loads: Map<string, Load>, kept: number): void {
  if (loads.size <= kept) return;
  const heaviest = (measure: keyof Load): Load[] =>
    [...loads.values()].sort((a, b) => b[measure] - a[measure]).slice(0, kept);
  const wanted = new Set([...heaviest('requests'), ...heaviest('processorMs')]);
  for (const [name, load] of loads) if (!wanted.has(load)) loads.delete(name);
}

function noLoad(): Load {
  return { requests: 0, processorMs: 0 };
}

function emptySlot(start: number): Slot {
  return { start, total: noLoad(), sources: new Map(), tokens: new Map(), routes: new Map(), keyPrefixes: new Map() };
}
