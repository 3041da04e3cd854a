import type { View } from '../../config/watch-plan.js';
import type { Answered } from '../../lib/http/http-api.js';
import { isJsonArray, isJsonObject, type Json, type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { sleep, systemClock } from '../../lib/time/clock.js';

const RETRY_MS = { first: 250, longest: 15_000 };

/** Makes a GET of /v1. */
export type Get = (path: string, params: View['params'], signal: AbortSignal) => Promise<Answered>;

/** What a handler is given. */
export interface Update {
  readonly index: bigint;
  readonly json: Json;
}

/**
 * Yields a query's result now and after each change, until the signal aborts. Changes that arrive while the reader is
 * busy are merged into one update, except that each event is yielded once, in order. `failed` may throw to end it.
 */
export async function* follow(
  view: View,
  get: Get,
  failed: (error: unknown) => void,
  signal: AbortSignal,
): AsyncGenerator<Update> {
  let index = 0n;
  let last: string | undefined;
  let handled = new Set<Json | undefined>();
  for (let failures = 0; !signal.aborted; ) {
    let answer: Answered;
    try {
      answer = await get(view.path, { ...view.params, index: index ? String(index) : undefined }, signal);
      if (answer.index === 0n) throw new Error('the answer has no index');
    } catch (error) {
      if (signal.aborted) return;
      failed(error);
      // The next server to answer may have a different state, with lower indexes.
      index = 0n;
      await sleep(systemClock, Math.min(RETRY_MS.longest, RETRY_MS.first * 2 ** failures++), signal);
      continue;
    }
    [index, failures] = [answer.index, 0];
    let json = shown(view.type, answer.json);
    if (view.type === 'event') {
      const events = rowsOf(json);
      json = events.filter(({ ID }) => !handled.has(ID));
      handled = new Set(events.map(({ ID }) => ID));
      if (last !== undefined && json.length === 0) continue;
    }
    const text = stringifyJson(json);
    if (text !== last) yield { index, json };
    last = text;
  }
}

/** Handlers get keys as Consul's Go client writes them, which always has a Session. */
function shown(type: string, json: Json | undefined): Json {
  if (type !== 'key' && type !== 'keyprefix') return json ?? null;
  const entries = rowsOf(json).map((entry) => ({ ...entry, Session: entry.Session ?? '' }));
  return (type === 'key' || entries.length === 0 ? entries[0] : entries) ?? null;
}

function rowsOf(json: Json | undefined): JsonObject[] {
  return isJsonArray(json) ? json.filter(isJsonObject) : [];
}
