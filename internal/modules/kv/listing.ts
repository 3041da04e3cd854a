// Reads of a prefix: whole, or in pages that are all at one index.
import type { Entry as EntryData } from '../../../gen/praetor/kv/v1/kv_pb.js';
import type { Json, Reply, Resource, View } from '../../../sdk/authoring.js';
import type { Steps } from '../../lib/async/steps.js';
import { invalid } from '../../lib/errors.js';
import { type JsonList, joinedList, jsonList } from '../../lib/json/list.js';
import { Entry } from './entry.js';
import { isLive } from './expiry.js';
import { entryJson } from './json.js';

/** Appended to a prefix, it sorts after every key with that prefix, except keys that continue with this character. */
const LAST_CHARACTER = '\u{10ffff}';
const STEP = 256;

/** An entry, or a key alone. */
type Item = Resource<EntryData> | string;

export interface Listing {
  readonly prefix: string;
  /**
   * Undefined when entries are listed. When only keys are listed, each is cut after this separator, unless it is empty.
   */
  readonly separator: string | undefined;
}

export function* listWhole(view: View, { prefix, separator }: Listing): Steps<Reply> {
  const entries: Resource<EntryData>[] = [];
  yield* view.scan(Entry, { prefix }, (entry) => isLive(view, entry) && entries.push(entry));
  if (separator === undefined) {
    if (entries.length === 0) return { status: 404 };
    return { list: joinedList(yield* view.mapInParts('kv.entries', entries, (part) => jsonList(part, jsonOf))) };
  }
  const keyOnce = ({ id }: Resource, position: number): string | undefined => {
    const [key, previous] = [cut(id.name, prefix, separator), entries[position - 1]];
    return previous && cut(previous.id.name, prefix, separator) === key ? undefined : key;
  };
  return entries.length > 0 || prefix === '' ? { list: jsonList(entries, keyOnce) } : { status: 404 };
}

/** A cursor carries the size of its pages, so `limit` is needed only for the first. */
export function* listPage(
  live: View,
  listing: Listing,
  limit: bigint | undefined,
  cursor: string | undefined,
): Steps<Reply> {
  if (limit === 0n) throw invalid('?limit must be above 0');
  if (live.namespace === '*') throw invalid('?limit needs one namespace');
  const subject = JSON.stringify([live.namespace, listing.prefix, listing.separator]);
  const start = cursor ? parseCursor(cursor, subject) : undefined;
  const size = Number(limit ?? start?.size);
  if (!(size > 0)) throw invalid('an empty ?cursor needs ?limit');
  // Every page has the index of the whole prefix.
  if (!start) yield* live.scan(Entry, { prefix: listing.prefix }, () => {});
  const { view, id: snapshot } = yield* live.snapshot(start?.snapshot);
  const items: Item[] = [];
  const page = (): JsonList => jsonList(items, (item) => (typeof item === 'string' ? item : jsonOf(item)));
  let last = start?.last ?? '';
  for (const [name, item] of itemsAfter(view, listing, last)) {
    if (items.length === size) {
      const next = Buffer.from(JSON.stringify([subject, snapshot, size, last])).toString('base64url');
      return { list: page(), headers: { 'X-Praetor-Cursor': next } };
    }
    last = name;
    if (items.push(item) % STEP === 0) yield;
  }
  const isRootOfKeys = listing.prefix === '' && listing.separator !== undefined;
  return items.length > 0 || start || isRootOfKeys ? { list: page() } : { status: 404 };
}

/** All keys in a folder are skipped in one step, however many there are. */
function* itemsAfter(view: View, { prefix, separator }: Listing, start: string): Generator<[name: string, item: Item]> {
  const isFolder = (name: string): boolean => Boolean(separator) && name.includes(separator ?? '', prefix.length);
  let [last, after] = [start, isFolder(start) ? start + LAST_CHARACTER : start];
  for (;;) {
    const step = view.list(Entry, { prefix, after: after || undefined, limit: separator ? 1 : STEP });
    if (step.length === 0) return;
    for (const entry of step) {
      const name = cut(entry.id.name, prefix, separator ?? '');
      after = entry.id.name;
      if (name === last || !isLive(view, entry)) continue;
      last = name;
      if (isFolder(name) && !after.startsWith(name + LAST_CHARACTER)) after = name + LAST_CHARACTER;
      yield [name, separator === undefined ? entry : name];
    }
  }
}

function parseCursor(cursor: string, subject: string): { snapshot: string; size: number; last: string } {
  try {
    const [issuedFor, snapshot, size, last]: unknown[] = JSON.parse(Buffer.from(cursor, 'base64url').toString());
    if (issuedFor === subject && typeof snapshot === 'string' && Number.isInteger(size) && typeof last === 'string')
      return { snapshot, size: Number(size), last };
  } catch {
    // The error below covers this case too.
  }
  throw invalid('?cursor is not one that this list returned');
}

function cut(key: string, prefix: string, separator: string): string {
  const position = separator === '' ? -1 : key.indexOf(separator, prefix.length);
  return position < 0 ? key : key.slice(0, position + separator.length);
}

export function jsonOf(entry: Resource<EntryData>): Json {
  return entryJson(entry.id, entry.data, entry);
}
