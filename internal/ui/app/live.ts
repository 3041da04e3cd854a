import { useEffect, useLayoutEffect, useState } from 'preact/hooks';
import { parseJson } from '../../lib/json/exact.js';
import { type Fields, queryOf } from './address.js';
import { ApiError, read } from './api.js';
import { token } from './session.js';
import { Store, useStore } from './store.js';
import { subscribe } from './stream/link.js';

/** While the datacenter has no leader, only stale reads are answered. */
export const readsStale = new Store(false);

export interface Live<T> {
  /** The last one, also while there is an error. Its value is undefined for a 404. */
  readonly answer?: { readonly value: T | undefined; readonly isFiltered?: boolean } | undefined;
  readonly error?: unknown;
}

/** Follows a route, with blocking queries or, if `polls`, by polling. Without a target it follows nothing. */
export function useLive<T>(target: string | undefined, fields: Fields = {}, { polls = false } = {}): Live<T> {
  const [secret, isStale] = [useStore(token), useStore(readsStale)];
  const identity = JSON.stringify([target, queryOf(fields), secret]);
  const [state, setState] = useState<Live<T> & { identity?: string }>({});
  useLayoutEffect(() => {
    if (target === undefined) return undefined;
    const path = target + queryOf({ stale: isStale ? '' : undefined, ...fields });
    return subscribe({ path, token: secret, polls }, ({ status, body, isFiltered }) => {
      if (status >= 300 && status !== 404)
        return setState((last) => ({
          ...(last.identity === identity && last),
          identity,
          error: new ApiError(status, body),
        }));
      const value = status === 404 || body === '' ? undefined : (parseJson(body, 'the answer') as T);
      setState({ identity, answer: { value, isFiltered } });
    });
  }, [identity, isStale, polls]);
  return state.identity === identity ? state : {};
}

/** For a large answer that does not change while a page is open. */
export function useOnce<T>(target: string): Live<T> {
  const [state, setState] = useState<Live<T>>({});
  useEffect(() => {
    read<T>(target, { stale: '' }).then(
      (value) => setState({ answer: { value } }),
      (error) => setState({ error }),
    );
  }, [target]);
  return state;
}

/** The lists of several routes as one. */
export function joined<T>(...lives: readonly Live<readonly T[] | null>[]): Live<T[]> {
  const answers = lives.map(({ answer }) => answer);
  const answer = {
    value: answers.flatMap((each) => each?.value ?? []),
    isFiltered: answers.some((each) => each?.isFiltered),
  };
  return { answer: answers.every(Boolean) ? answer : undefined, error: lives.find(({ error }) => error)?.error };
}
