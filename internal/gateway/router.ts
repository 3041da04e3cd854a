import findMyWay from 'find-my-way';
import { invalid } from '../lib/errors.js';
import { methodOf, type Route } from './route.js';

interface Operation {
  readonly route: Route;
  /** The route's, as a list. */
  readonly params: readonly [name: string, parse: NonNullable<Route['params']>[string]][];
}

interface Endpoint {
  readonly methods: Map<string, Operation>;
  /** The name of the path's final "*name", if it has one. */
  readonly rest: string | undefined;
}

export interface RouteMatch {
  readonly methods: ReadonlyMap<string, Operation>;
  readonly pathParams: Record<string, unknown>;
}

/** Finds the routes of a path, of all methods at once: a 405 has to list them. */
export class Router {
  readonly #tree = findMyWay({ maxParamLength: Number.POSITIVE_INFINITY, querystringParser: () => undefined });

  constructor(routes: readonly Route[]) {
    const endpoints = new Map<string, Endpoint>();
    for (const route of routes) {
      const [method, { path }] = [methodOf(route), route];
      const endpoint = endpoints.get(path) ?? { methods: new Map(), rest: /\*(\w+)$/.exec(path)?.[1] };
      if (endpoint.methods.has(method)) throw invalid(`the route ${method} ${path} is defined twice`);
      endpoint.methods.set(method, { route, params: Object.entries(route.params ?? {}) });
      endpoints.set(path, endpoint);
    }
    for (const [path, endpoint] of endpoints) this.#tree.on('GET', path.replace(/\*\w+$/, '*'), () => {}, endpoint);
  }

  /** Takes the path as it was sent, without its query. */
  find(rawPath: string): RouteMatch | undefined {
    const found = this.#tree.find('GET', rawPath);
    if (!found) return undefined;
    const { methods, rest }: Endpoint = found.store;
    const pathParams: Record<string, unknown> = found.params;
    if (rest) pathParams[rest] = found.params['*'];
    return { methods, pathParams };
  }
}
