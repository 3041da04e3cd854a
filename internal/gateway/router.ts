import findMyWay from 'find-my-way';
import { invalid } from '../lib/errors.js';
import { methodOf, type Route } from './route.js';

export interface Operation {
  readonly route: Route;
  /** The route's `params`, as a list. */
  readonly params: readonly [name: string, parse: NonNullable<Route['params']>[string]][];
}

interface PathEntry {
  readonly methods: Map<string, Operation>;
  /** The name of the path's final "*name", if it has one. */
  readonly rest: string | undefined;
}

export interface RouteMatch {
  readonly methods: ReadonlyMap<string, Operation>;
  readonly pathParams: Record<string, unknown>;
}

/** Finds a path's routes for all methods at once, because a 405 must list the allowed methods. */
export class Router {
  readonly #tree = newTree();

  constructor(routes: readonly Route[]) {
    const entries = new Map<string, PathEntry>();
    for (const route of routes) {
      const [method, { path }] = [methodOf(route), route];
      const entry = entries.get(path) ?? { methods: new Map(), rest: /\*(\w+)$/.exec(path)?.[1] };
      if (entry.methods.has(method)) throw invalid(`the route ${method} ${path} is defined twice`);
      entry.methods.set(method, { route, params: Object.entries(route.params ?? {}) });
      entries.set(path, entry);
    }
    for (const [path, entry] of entries) this.#tree.on('GET', forTree(path), () => {}, entry);
  }

  /** Takes the path as it was sent, without its query. */
  find(rawPath: string): RouteMatch | undefined {
    const found = this.#tree.find('GET', rawPath);
    if (!found) return undefined;
    const { methods, rest }: PathEntry = found.store;
    const pathParams: Record<string, unknown> = found.params;
    if (rest) pathParams[rest] = found.params['*'];
    return { methods, pathParams };
  }
}

/**
 * Takes routes as "METHOD PATH". Returns a function that gives the path of the one that a request matches, or the empty
 * string.
 */
export function patternMatcher(routes: readonly string[]): (method: string, rawPath: string) => string {
  const known = new Set(routes);
  const tree = newTree();
  for (const path of new Set(routes.map((route) => route.replace(/^\S+ /, ''))))
    tree.on('GET', forTree(path), () => {}, { path });
  return (method, rawPath) => {
    const path = tree.find('GET', rawPath)?.store.path;
    return known.has(`${method} ${path}`) ? path : '';
  };
}

function newTree(): ReturnType<typeof findMyWay<findMyWay.HTTPVersion.V1>> {
  return findMyWay({ maxParamLength: Number.POSITIVE_INFINITY, querystringParser: () => undefined });
}

function forTree(path: string): string {
  return path.replace(/\*\w+$/, '*');
}
