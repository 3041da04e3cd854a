import { concatInSlices } from '../lib/async/concat.js';
import { turnOf } from '../lib/async/fair-turns.js';
import { itemText, type JsonList, textAround } from '../lib/json/list.js';
import { boundedByMemory, MIB } from '../lib/process/memory.js';
import { type Account, charged } from '../lib/telemetry/account.js';

/** Encoding this many items takes a few milliseconds. */
const PIECE_ITEMS = 500;
const PIECE_LENGTH = 256 * 1024;
/**
 * A long list up to this size is encoded once, into a buffer that all callers share. A longer one is encoded for each
 * caller.
 */
const SHARED_BYTES = boundedByMemory(64 * MIB);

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
    private readonly list: JsonList,
    private readonly indent: string,
    private readonly first: Piece,
    private readonly account: Account | undefined,
  ) {
    this.#room = Math.ceil(PIECE_LENGTH + 1.25 * list.length * (first.text.length / first.next));
    this.bytes = this.#room + 8 * list.length;
  }

  /** The whole text, encoded once. Resolves to undefined if it is too long to keep in memory. */
  whole(): Promise<Buffer | undefined> {
    this.#whole ??= this.#room > SHARED_BYTES ? Promise.resolve(undefined) : this.#gather();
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
