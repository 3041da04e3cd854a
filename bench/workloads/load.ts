// Callers that run beside what is measured, until a signal aborts. Any error answer rejects.
import { Resolver } from 'node:dns/promises';
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { System } from '../systems.js';
import { request } from './http.js';

export type Load = (signal: AbortSignal) => Promise<unknown>;

/** Resolves to what `measure` does, once the loads have ended too. */
export async function under<T>(loads: readonly Load[], measure: () => Promise<T>): Promise<T> {
  const done = new AbortController();
  setMaxListeners(0, done.signal);
  const [result] = await Promise.all([
    measure().finally(() => done.abort()),
    ...loads.map((load) => load(done.signal)),
  ]);
  return result;
}

/** One call at a time, with a pause after each. */
export function repeating(pauseMs: number, call: (count: number) => Promise<unknown>): Load {
  return async (signal) => {
    for (let count = 0; !signal.aborted; count++) {
      await call(count);
      if (pauseMs > 0) await sleep(pauseMs);
    }
  };
}

/** Follows a path, which has a query string, with blocking queries. */
export function watching(system: System, path: string): Load {
  return async (signal) => {
    try {
      for (let index = '0'; ; ) ({ index } = await request(system, 'GET', `${path}&index=${index}`, undefined, signal));
    } catch (error) {
      if (!signal.aborted) throw error;
    }
  };
}

export function resolving({ dnsPort }: System, pauseMs: number, serviceOf: (count: number) => string): Load {
  const resolver = new Resolver({ timeout: 30_000, tries: 3 });
  resolver.setServers([`127.0.0.1:${dnsPort}`]);
  return repeating(pauseMs, (count) => resolver.resolve4(`${serviceOf(count)}.service.consul`));
}

export function times<T>(count: number, make: (n: number) => T): T[] {
  return Array.from({ length: count }, (_, n) => make(n));
}
