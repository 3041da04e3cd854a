/** Told of each change. An item that is new has no `before`, and one that has gone has no `after`. */
export type ChangeListener<T> = (before: T | undefined, after: T | undefined) => void;

type Indexes<T, Index extends string> = Readonly<Record<Index, (item: T) => string | undefined>>;

/** A local copy of a remote collection, by key and by some indexes. */
export class IndexedCache<T, Index extends string = never> {
  readonly #items = new Map<string, T>();
  readonly #indexed = new Map<string, Set<T>>();
  readonly #listeners: ChangeListener<T>[] = [];
  #markFilled = (): void => {};
  /** Resolves once it has been filled. Before that, the absence of an item means nothing. */
  readonly filled = new Promise<void>((resolve) => {
    this.#markFilled = resolve;
  });

  constructor(private readonly indexes: Indexes<T, Index>) {}

  get(key: string): T | undefined {
    return this.#items.get(key);
  }

  find(index: Index, value: string): T[] {
    return [...(this.#indexed.get(`${index} ${value}`) ?? [])];
  }

  has(index: Index, value: string): boolean {
    return this.#indexed.has(`${index} ${value}`);
  }

  values(): Iterable<T> {
    return this.#items.values();
  }

  /** The listener is first told of the items that are already there. */
  subscribe(listener: ChangeListener<T>): void {
    this.#listeners.push(listener);
    for (const item of this.values()) listener(undefined, item);
  }

  /** Without an item, it removes the key. */
  set(key: string, after: T | undefined): void {
    const before = this.#items.get(key);
    if (before) {
      for (const entry of this.#entriesOf(before)) {
        const items = this.#indexed.get(entry);
        if (items?.delete(before) && items.size === 0) this.#indexed.delete(entry);
      }
    }
    if (after) {
      this.#items.set(key, after);
      for (const entry of this.#entriesOf(after))
        this.#indexed.set(entry, (this.#indexed.get(entry) ?? new Set()).add(after));
    } else this.#items.delete(key);
    if (before || after) for (const listener of this.#listeners) listener(before, after);
  }

  replace(items: ReadonlyMap<string, T>): void {
    for (const key of this.#items.keys()) if (!items.has(key)) this.set(key, undefined);
    for (const [key, item] of items) this.set(key, item);
    this.#markFilled();
  }

  #entriesOf(item: T): string[] {
    return Object.entries<(item: T) => string | undefined>(this.indexes).flatMap(([index, valueIn]) => {
      const value = valueIn(item);
      return value === undefined ? [] : [`${index} ${value}`];
    });
  }
}
