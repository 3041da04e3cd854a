import { concatInSlices } from '../lib/async/concat.js';
import { turnOf } from '../lib/async/fair-turns.js';
import { inTurns, type Steps, stepsOf } from '../lib/async/steps.js';
import { itemText, type JoinedList, type JsonList, textAround } from '../lib/json/list.js';
import { boundedByMemory, MIB } from '../lib/process/memory.js';
import { type Account, charged, chargedSteps } from '../lib/telemetry/account.js';

/** Encoding this many items takes a few milliseconds. */
const PIECE_ITEMS = 500;
const PIECE_LENGTH = 256 * 1024;
/**
 * A long list up to this size is encoded once, into a buffer that all callers share. A longer one is encoded for each
 * caller.
 */
const SHARED_BYTES = boundedByMemory(64 * MIB);

/** The items of each part of a joined list, with commas between them, as a slice of the latest text that has the part. */
const textsOfParts = new WeakMap<JsonList, Buffer>();
const [OPEN, COMMA, CLOSE] = [Buffer.from('['), Buffer.from(','), Buffer.from(']')];

interface Piece {
  readonly text: string;
  /** The offset of the first item that is not encoded yet. */
  readonly next: number;
  readonly hasItems: boolean;
}

/** The JSON text of a short list, or a `LongList` that encodes a long one later. */
export function listText(list: JsonList, indent: string, account?: Account): string | LongList {
  const first = pieceAfter({ text: '', next: 0, hasItems: false }, list, indent);
  return first.next === list.length ? first.text : new LongList(list, indent, first, account);
}

/** Encodes a list in pieces, between which other requests are served. */
export class LongList {
  /** The most memory that it will hold. */
  readonly bytes: number;
  /** The size limit of `whole`, estimated from the first piece. */
  readonly #room: number;
  #whole: Promise<Buffer | undefined> | undefined;

  constructor(
    private readonly list: JsonList | JoinedList,
    private readonly indent: string,
    private readonly first: Piece,
    private readonly account: Account | undefined,
  ) {
    this.#room = Math.ceil(PIECE_LENGTH + 1.25 * list.length * (first.text.length / first.next));
    this.bytes = this.#room + 8 * list.length;
  }

  /** The whole text, encoded once. Resolves to undefined if it is too long to keep in memory. */
  whole(): Promise<Buffer | undefined> {
    const { list } = this;
    if (this.#room > SHARED_BYTES) return Promise.resolve(undefined);
    this.#whole ??= 'parts' in list && !('around' in list) && !this.indent ? this.#join(list.parts) : this.#gather();
    return this.#whole;
  }

  async *pieces(): AsyncGenerator<Buffer> {
    const next = (piece: Piece): Piece => pieceAfter(piece, this.list, this.indent);
    for (let piece = this.first; ; piece = charged(this.account, next, piece)) {
      yield Buffer.from(piece.text);
      if (piece.next === this.list.length) return;
      await turnOf(this.account?.address ?? '');
    }
  }

  async #gather(): Promise<Buffer | undefined> {
    const pieces: Buffer[] = [];
    let size = 0;
    for await (const piece of this.pieces()) {
      size += piece.length;
      if (size > this.#room) return undefined;
      pieces.push(piece);
    }
    return await concatInSlices(pieces);
  }

  async #join(parts: readonly JsonList[]): Promise<Buffer | undefined> {
    const joined = await inTurns(
      this.account?.address ?? '',
      stepsOf(chargedSteps(this.account, () => joining(parts, this.#room))),
    );
    if (!joined) return undefined;
    const whole = await concatInSlices(joined.pieces);
    for (const [part, start, end] of joined.places) textsOfParts.set(part, whole.subarray(start, end));
    return whole;
  }
}

/** The pieces of a joined list's text, and where each part will be in it. Undefined if it takes more than `room` bytes. */
function* joining(
  parts: readonly JsonList[],
  room: number,
): Steps<{ pieces: Buffer[]; places: [part: JsonList, start: number, end: number][] } | undefined> {
  const [pieces, places]: [Buffer[], [JsonList, number, number][]] = [[OPEN], []];
  let size = OPEN.length;
  for (const part of parts) {
    const known = textsOfParts.get(part);
    const own = known ? [known] : yield* encodingItems(part);
    const bytes = own.reduce((sum, { length }) => sum + length, 0);
    if (bytes > 0 && size > OPEN.length) {
      pieces.push(COMMA);
      size += COMMA.length;
    }
    pieces.push(...own);
    places.push([part, size, size + bytes]);
    size += bytes;
    if (size > room) return undefined;
  }
  return { pieces: [...pieces, CLOSE], places };
}

function* encodingItems(list: JsonList): Steps<Buffer[]> {
  const pieces: Buffer[] = [];
  let [text, comma] = ['', ''];
  for (let position = 0; position < list.length; position++) {
    const item = itemText(list, position);
    if (item !== undefined) [text, comma] = [text + comma + item, ','];
    if (text.length < PIECE_LENGTH && position < list.length - 1) continue;
    pieces.push(Buffer.from(text));
    text = '';
    yield;
  }
  return pieces;
}

function pieceAfter({ next, hasItems }: Piece, list: JsonList, indent: string): Piece {
  const [before, after] = textAround(list, indent);
  const outerMargin = indent && `\n${before && indent}`;
  const margin = outerMargin + indent;
  const end = Math.min(list.length, next + PIECE_ITEMS);
  let text = next === 0 ? `${before}[` : '';
  while (next < end && text.length < PIECE_LENGTH) {
    const item = itemText(list, next++, indent);
    if (item === undefined) continue;
    text += (hasItems ? ',' : '') + margin + (indent ? item.replaceAll('\n', margin) : item);
    hasItems = true;
  }
  if (next === list.length) text += `${hasItems ? outerMargin : ''}]${after}${indent && '\n'}`;
  return { text, next, hasItems };
}
