import { useEffect, useState } from 'preact/hooks';
import type { Fields } from './address.js';
import { type Answer, call } from './api.js';

const POLL_MS = 2000;
/** However fast the data changes, it is fetched no more often than this. */
const PACE_MS = 250;

export interface Live<T> {
  /** The last one, also while there is an error. */
  readonly answer?: Answer<T>;
  readonly error?: unknown;
}

/**
 * Follows a route with blocking queries, or by polling if `polls`. A browser opens only six connections to a host,
 * so a page blocks on two routes at most, and a hidden tab on none.
 */
export function useLive<T>(target: string, fields: Fields = {}, { polls = false } = {}): Live<T> {
  const [state, setState] = useState<Live<T> & { target?: string }>({});
  const isVisible = useVisibility();
  useEffect(() => {
    if (!isVisible) return undefined;
    const lifetime = new AbortController();
    const { signal } = lifetime;
    void (async (): Promise<void> => {
      let index: string | undefined;
      while (!signal.aborted) {
        try {
          const answer = await call<T>('GET', target, { fields: { ...fields, index }, signal });
          index = (!polls && answer.headers.get('X-Consul-Index')) || undefined;
          if (!signal.aborted) setState({ target, answer });
        } catch (error) {
          index = undefined;
          if (!signal.aborted) setState((last) => ({ ...(last.target === target && last), target, error }));
        }
        await new Promise((resolve) => setTimeout(resolve, index ? PACE_MS : POLL_MS));
      }
    })();
    return () => lifetime.abort();
  }, [target, Object.entries(fields).join('\n'), polls, isVisible]);
  return state.target === target ? state : {};
}

function useVisibility(): boolean {
  const [isVisible, setVisible] = useState(!document.hidden);
  useEffect(() => {
    const update = (): void => setVisible(!document.hidden);
    document.addEventListener('visibilitychange', update);
    return () => document.removeEventListener('visibilitychange', update);
  }, []);
  return isVisible;
}
