const MAX_DEPTH = 64;
/** In one value at the top level. Each takes some 50 bytes once it is decoded, and as little as one in the file. */
const MAX_VALUES = 1_000_000;
/** From 0xc0 on: the bytes that follow a type byte which has no length. */
const FIXED: Readonly<Record<number, number>> = {
  202: 4,
  203: 8,
  204: 1,
  205: 2,
  206: 4,
  207: 8,
  208: 1,
  209: 2,
  210: 4,
  211: 8,
  212: 2,
  213: 3,
  214: 5,
  215: 9,
  216: 17,
};
/** The size of the length that follows each of the others. */
const SIZED: Readonly<Record<number, number>> = {
  196: 1,
  197: 2,
  198: 4,
  199: 1,
  200: 2,
  201: 4,
  217: 1,
  218: 2,
  219: 4,
  220: 2,
  221: 4,
  222: 2,
  223: 4,
};

/**
 * Follows the structure of a MessagePack stream ahead of its decoder. That allocates each list before it reads the items,
 * has no limit on depth, and says nothing if a stream ends inside a value.
 */
export class MsgpackBounds {
  /** How many values each open list or map still lacks. */
  readonly #open: number[] = [];
  #announced = 0;
  #skip = 0;
  #header: { readonly type: number; length: number; lacks: number } | undefined;

  check(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length; ) {
      const skipped = Math.min(this.#skip, bytes.length - at);
      this.#skip -= skipped;
      at += skipped;
      const byte = bytes[at++];
      if (byte === undefined) return;
      if (this.#header) this.#addToLength(this.#header, byte);
      else this.#begin(byte);
    }
  }

  end(): void {
    if (this.#skip > 0 || this.#header || this.#open.some(Boolean)) throw new Error('it ends inside a value');
  }

  #begin(type: number): void {
    while (this.#open.at(-1) === 0) this.#open.pop();
    if (this.#open.length === 0) this.#announced = 0;
    else this.#open.push((this.#open.pop() ?? 0) - 1);
    const lacks = SIZED[type];
    if (lacks) this.#header = { type, length: 0, lacks };
    else if (type >= 0x80 && type < 0xa0) this.#expect((type & 0x0f) * (type < 0x90 ? 2 : 1));
    else this.#skip = type >= 0xa0 && type < 0xc0 ? type & 0x1f : (FIXED[type] ?? 0);
  }

  #addToLength(header: { readonly type: number; length: number; lacks: number }, byte: number): void {
    header.length = 256 * header.length + byte;
    if (--header.lacks > 0) return;
    const { type, length } = header;
    this.#header = undefined;
    if (type >= 0xdc) this.#expect(type >= 0xde ? 2 * length : length);
    else this.#skip = length + Number(type >= 0xc7 && type <= 0xc9);
  }

  #expect(values: number): void {
    this.#announced += values;
    if (this.#open.push(values) > MAX_DEPTH) throw new Error('a record is nested too deeply');
    if (this.#announced > MAX_VALUES) throw new Error('a record holds too many values');
  }
}
