// What `View.mapInParts` keeps from one evaluation of a query to the next.

export interface Part {
  readonly items: readonly object[];
  readonly result: unknown;
  /** As in `ReadSet`. */
  readonly filtered: boolean;
}

/** By their first items. */
export type Parts = Map<object | undefined, Part>;

/** The parts that one evaluation of a long query has mapped, by the key of each list. */
export class MappedParts {
  readonly lists = new Map<string, Parts>();
  bytes = 0;

  constructor(public former?: MappedParts) {}
}
