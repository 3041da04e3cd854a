/** A module's contribution to an extension point. */
export interface Extension {
  readonly point: object;
  readonly value: unknown;
}

/** A slot that one module offers and others fill, so that the first need not import them. */
export interface ExtensionPoint<T> {
  readonly name: string;
  /** List the result under a module's `extensions`. */
  add(value: T): Extension;
}

/** Defines an extension point. Read what was added to it with `view.extensions(point)`. */
export function defineExtensionPoint<T>(name: string): ExtensionPoint<T> {
  const point: ExtensionPoint<T> = { name, add: (value) => ({ point, value }) };
  return point;
}
