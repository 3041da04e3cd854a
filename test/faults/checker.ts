// Judges a history of concurrent clients.
//
// An operation has `start` and `end` times, and is a read (`seen`: key → { value, index } or null) or a change (`id`,
// `conditions`: key → the index it must have, `writes`: key → value or null, `outcome`: 'done', 'refused' or 'unknown').
// Each change writes its ID to a key under once/ that nothing overwrites. So the final state says which changes took effect,
// and in what order, and no search is needed: it is left to show that this order agrees with every answer and with the clock.
import { isDeepStrictEqual } from 'node:util';

export const ONCE = 'once/';
export const WATCHED = 'shared/';

/** How many items pass, of a list in which those that do come first. */
function countLeading(items, passes) {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (passes(items[middle])) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The changes that took effect, in order. Position n is the state after the first n of them. */
class Timeline {
  entries = [];
  #versions = new Map();

  append(index, operation) {
    const position = this.entries.length;
    const changes = Object.entries(operation.writes).filter(([key, value]) => value !== null || this.at(position, key));
    this.entries.push({ index, operation, changes });
    for (const [key, value] of changes) {
      if (!this.#versions.has(key)) this.#versions.set(key, []);
      this.#versions.get(key).push({ position: position + 1, entry: value === null ? null : { value, index } });
    }
  }

  at(position, key) {
    const versions = this.#versions.get(key) ?? [];
    return versions[countLeading(versions, (version) => version.position <= position) - 1]?.entry ?? null;
  }

  stateAt(position, prefix = '') {
    const pairs = [...this.#versions.keys()]
      .filter((key) => key.startsWith(prefix))
      .map((key) => [key, this.at(position, key)]);
    return Object.fromEntries(pairs.filter(([, entry]) => entry));
  }

  permits(position, { conditions }) {
    return Object.entries(conditions).every(([key, index]) => (this.at(position, key)?.index ?? 0) === index);
  }

  shows(position, seen) {
    return Object.entries(seen).every(([key, entry]) => isDeepStrictEqual(this.at(position, key), entry));
  }

  /** The first position from `floor` on that explains a read or a refusal. */
  earliest(floor, operation) {
    for (let position = floor; position <= this.entries.length; position++) {
      if (operation.seen ? this.shows(position, operation.seen) : !this.permits(position, operation)) return position;
    }
    return undefined;
  }

  positionAfter(index) {
    return countLeading(this.entries, (entry) => entry.index <= index);
  }
}

/** The first violations, each as [kind, evidence]. `finals` has every server's state at the end. */
export function check({ operations, watches, finals }, limit = 20) {
  const timeline = new Timeline();
  const found = [];
  const checks = [
    replay(timeline, operations, finals),
    checkOrder(timeline, operations),
    checkWatches(timeline, watches),
  ];
  for (const violations of checks) {
    for (const violation of violations) if (found.push(violation) === limit) return found;
  }
  return found;
}

function* replay(timeline, operations, finals) {
  const changes = new Map(operations.filter(({ writes }) => writes).map((operation) => [operation.id, operation]));
  const marks = Object.entries(finals[0]).filter(([key]) => key.startsWith(ONCE));
  for (const [key, { value, index }] of marks.sort(([, a], [, b]) => a.index - b.index)) {
    const operation = changes.get(value);
    changes.delete(value);
    if (!operation) {
      yield ['nobody wrote this', { key, value }];
      continue;
    }
    if (operation.outcome === 'refused') yield ['a refused change took effect', operation];
    if (!timeline.permits(timeline.entries.length, operation))
      yield ['a change took effect against its condition', operation];
    if (index !== (operation.index ?? index)) yield ['a change is not at the index it was given', operation];
    if (index === timeline.entries.at(-1)?.index) yield ['two changes share an index', operation];
    timeline.append(index, operation);
  }
  for (const operation of changes.values())
    if (operation.outcome === 'done') yield ['an acknowledged change is lost', operation];
  const expected = timeline.stateAt(timeline.entries.length);
  for (const [server, state] of finals.entries()) {
    const key = Object.keys({ ...state, ...expected }).find((each) => !isDeepStrictEqual(state[each], expected[each]));
    if (key) yield ['the final state is wrong', { server, key, found: state[key], expected: expected[key] }];
  }
}

// Whatever starts must come after all that has ended. Placing each read as early as it can go leaves most room for the rest.
function* checkOrder(timeline, operations) {
  const positions = new Map(timeline.entries.map(({ operation }, n) => [operation, n + 1]));
  const ended = operations.filter(({ outcome, weak }) => outcome !== 'unknown' && !weak).sort((a, b) => b.end - a.end);
  let floor = 0;
  for (const operation of operations.toSorted((a, b) => a.start - b.start)) {
    while (ended.at(-1)?.end < operation.start) floor = Math.max(floor, positions.get(ended.pop()) ?? 0);
    if (positions.has(operation)) {
      if (positions.get(operation) <= floor)
        yield ['a change is ordered before something that ended before it began', operation];
    } else if (operation.weak) {
      const newest = Math.max(0, ...Object.values(operation.seen).map((entry) => entry?.index ?? 0));
      if (timeline.earliest(timeline.positionAfter(newest), operation) === undefined)
        yield ['a weak read saw a state that never was', operation];
    } else if (operation.seen || operation.outcome === 'refused') {
      positions.set(operation, timeline.earliest(floor, operation));
      if (positions.get(operation) === undefined)
        yield [operation.seen ? 'a read is not linearizable' : 'a refusal is not linearizable', operation];
    }
  }
}

// A watch is a snapshot, and then steps. It is `abandoned` if no server could resume it any more.
function* checkWatches(timeline, watches) {
  for (const { snapshot, steps, abandoned } of watches) {
    const from = timeline.positionAfter(snapshot.index);
    if (!isDeepStrictEqual(snapshot.state, timeline.stateAt(from, WATCHED)))
      yield ["a watch's snapshot is wrong", snapshot];
    const expected = timeline.entries
      .slice(from)
      .map(({ index, changes }) => ({
        index,
        changes: Object.fromEntries(changes.filter(([key]) => key.startsWith(WATCHED))),
      }))
      .filter(({ changes }) => Object.keys(changes).length > 0);
    const wrong = steps.findIndex((step, n) => !isDeepStrictEqual(step, expected[n]));
    if (wrong >= 0)
      yield ['a watch has a gap, a repeat or a wrong event', { found: steps[wrong], expected: expected[wrong] }];
    else if (!abandoned && steps.length < expected.length)
      yield ['a watch stopped short', { expected: expected[steps.length] }];
  }
}
