import type { Poll } from '../lib/async/tracker.js';
import type { HttpApi, QueryParams } from '../lib/http/http-api.js';
import type { Json } from '../lib/json/exact.js';
import { lenient, shape } from '../lib/json/shape.js';
import { type Plan, planOf } from './plan.js';

/** A blocking query, with the key that it is followed under. */
export function blocking<T>(
  api: HttpApi,
  path: string,
  params: QueryParams,
  decode: (json: Json | undefined, path: string) => T,
): [string, Poll<T>] {
  return [
    `${path} ${JSON.stringify(params)}`,
    async (index, signal) => {
      const answer = await api.get(path, { ...params, index }, signal);
      return { value: decode(answer.json, path), mark: String(answer.index) };
    },
  ];
}

export function registered(api: HttpApi, id: string): [string, Poll<Plan>] {
  const path = `/v1/agent/service/${id}`;
  return [
    path,
    async (hash, signal) => {
      const { json } = await api.get(path, { hash }, signal);
      return { value: planOf(json), mark: lenient({ ContentHash: shape.string })(json, path).ContentHash };
    },
  ];
}
