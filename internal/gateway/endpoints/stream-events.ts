// The text of a stream's events, and the events that lead from one answer of a query to the next.
import { type Steps, visiting } from '../../lib/async/steps.js';
import { stringifyJson } from '../../lib/json/exact.js';
import type { Reply } from '../reply.js';
import type { ListStream } from '../route.js';

export const CHUNK_LENGTH = 64 * 1024;
/** The ID of an event that is not the last of its change. A client that resumes from it gets a new snapshot. */
const PARTIAL = 'partial';
const ITEMS_PER_STEP = 64;

export interface Listing {
  /** The items of an answer in JSON, by their keys. */
  readonly items: ReadonlyMap<string, string>;
  readonly length: number;
  /** The index of the state that it was read from. */
  readonly stateIndex: number;
}

export function eventText(name: string, data: string, id: number | string | undefined): string {
  return `event: ${name}\ndata: ${data}\n${id === undefined ? '' : `id: ${id}\n`}\n`;
}

export function sizeOf({ length }: Listing): number {
  return length;
}

export function* listingOf(reply: Reply, { keyOf }: ListStream, stateIndex: number): Steps<Listing> {
  const { list } = reply.steps ? yield* reply.steps : reply;
  const items = new Map<string, string>();
  let length = 0;
  for (let position = 0; list && position < list.length; position++) {
    if ((position + 1) % ITEMS_PER_STEP === 0) yield;
    const item = list.item(position);
    if (item === undefined) continue;
    const text = list.text?.(position) ?? stringifyJson(item);
    items.set(keyOf(item), text);
    length += text.length;
  }
  return { items, length, stateIndex };
}

/** The event, in chunks. */
export function* describingSnapshot({ items }: Listing, id: number): Steps<string[]> {
  const text = new Chunks('event: snapshot\ndata: [');
  let comma = '';
  yield* visiting(items.values(), ITEMS_PER_STEP, (item) => {
    text.add(comma + item);
    comma = ',';
  });
  text.add(`]\nid: ${id}\n\n`);
  return text.all();
}

/** The events, in chunks. There are none if nothing has changed. */
export function* describingChanges({ items: before }: Listing, { items: after }: Listing, id: number): Steps<string[]> {
  const changes: [name: string, item: string][] = [];
  yield* visiting(before, ITEMS_PER_STEP, ([key, item]) => after.has(key) || changes.push(['delete', item]));
  yield* visiting(after, ITEMS_PER_STEP, ([key, item]) => before.get(key) === item || changes.push(['upsert', item]));
  const text = new Chunks('');
  yield* visiting(changes.entries(), ITEMS_PER_STEP, ([position, [name, item]]) =>
    text.add(eventText(name, item, position === changes.length - 1 ? id : PARTIAL)),
  );
  return text.all();
}

class Chunks {
  readonly #full: string[] = [];

  constructor(private last: string) {}

  add(text: string): void {
    if (this.last.length >= CHUNK_LENGTH) {
      this.#full.push(this.last);
      this.last = '';
    }
    this.last += text;
  }

  all(): string[] {
    return this.last ? [...this.#full, this.last] : this.#full;
  }
}

/** An event's last line, with its line breaks, is no longer than this. */
const ID_LINE_LENGTH = 32;

/** Passes on the text of another server's stream, up to the end of its first event. Returns that event's ID, if it has one. */
export async function* firstEventOf(stream: AsyncIterable<Uint8Array>): AsyncGenerator<string, string | undefined> {
  const decoder = new TextDecoder();
  let held = '';
  for await (const chunk of stream) {
    held += decoder.decode(chunk, { stream: true });
    const end = held.indexOf('\n\n');
    if (end >= 0) {
      yield held.slice(0, end + 2);
      return /\nid: (\d+)$/.exec(held.slice(0, end))?.[1];
    }
    // The ID and the end of the event must be seen in one piece.
    if (held === '' || held.slice(-ID_LINE_LENGTH).includes('\n')) continue;
    yield held;
    held = '';
  }
  return undefined;
}
