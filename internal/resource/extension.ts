/** A module's contribution to an extension point. */
export interface Extension {
  readonly point: object;
  readonly value: unknown;
}

/** A typed slot that one module defines and other modules fill, so that the first need not import the others. */
export interface ExtensionPoint<T> {
  readonly name: string;
  /** At most one module may add to it. A server refuses to start if two do. */
  readonly single?: boolean;
  /** List the result under a module's `extensions`. */
  add(value: T): Extension;
}

/** Defines an extension point. Read what was added to it with `view.extensions(point)`. */
export function defineExtensionPoint<T>(name: string, options: { readonly single?: boolean } = {}): ExtensionPoint<T> {
  const point: ExtensionPoint<T> = { name, single: options.single === true, add: (value) => ({ point, value }) };
  return point;
}
