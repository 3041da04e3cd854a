// The records of an answer of the catalog are built once, and in steps if they are many. A large service is sampled.
import { type Steps, soonOrInTurns } from '../lib/async/steps.js';
import { shuffled } from '../lib/collections/shuffle.js';
import type { Instance } from '../modules/catalog/index.js';
import { type Group, TYPE } from './records.js';

/** Up to this many instances, it is cheaper to build the records of all of them once than a few for each query. */
const SAMPLED_ABOVE = 1000;
/** For one answer of the catalog. Queries for arbitrary tags would otherwise fill the memory. */
const MOST_VARIANTS = 256;

/** The groups of a name that exists. The first `ordered` keep their places, and the rest are shuffled. */
export interface Found {
  readonly groups: readonly Group[];
  readonly ordered: number;
}

type Outcome = Found | undefined | Promise<Found | undefined>;

export interface Variant {
  /** The same key, with the same source, stands for the same records. */
  readonly key: string;
  /** Whose share of the processor is used. */
  readonly share: string;
  building(): Steps<Found | undefined>;
  /** Tried first. Its result is for one query only. */
  readonly sampling?: (() => Steps<Found | undefined>) | undefined;
}

export class PreparedRecords {
  /** The records are kept for as long as the catalog's answer is. */
  readonly #bySource = new WeakMap<object, Map<string, Outcome>>();

  get(source: object, variant: Variant): Outcome {
    const { key, share, sampling } = variant;
    if (!sampling || this.#bySource.get(source)?.has(key)) return this.#whole(source, variant);
    return Promise.resolve(soonOrInTurns(share, sampling())).then((sample) => sample ?? this.#whole(source, variant));
  }

  #whole(source: object, { key, share, building }: Variant): Outcome {
    const variants = this.#bySource.get(source) ?? new Map<string, Outcome>();
    if (variants.has(key)) return variants.get(key);
    const found = soonOrInTurns(share, building());
    const [oldest = ''] = variants.keys();
    if (variants.size >= MOST_VARIANTS) variants.delete(oldest);
    this.#bySource.set(source, variants.set(key, found));
    return found;
  }
}

/**
 * For a large service, what builds more records than one answer takes from a random part of it. That gives nothing if it
 * would need most of the service.
 */
export function samplingOf(
  all: readonly Instance[],
  { type, maxAnswers }: { readonly type: number; readonly maxAnswers: number },
  buildingAmong: (some: readonly Instance[]) => Steps<Found | undefined>,
): Variant['sampling'] {
  if (all.length <= SAMPLED_ABOVE) return undefined;
  return function* () {
    for (let count = 2 * (maxAnswers + 1); count < all.length / 4; count *= 4) {
      const found = yield* buildingAmong(shuffled(all, count));
      // A CNAME is the answer only if no instance at all has an address.
      const isUsable = type === TYPE.SRV || !found?.groups[0]?.chase;
      if (found && isUsable && found.groups.length > maxAnswers) return found;
    }
    return undefined;
  };
}
