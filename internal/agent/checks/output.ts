/** Truncates a text to a size, and adds a note if anything was cut. */
export function firstBytes(text: string, maxBytes: number): string {
  const bytes = Buffer.from(text);
  return bytes.length <= maxBytes
    ? text
    : `${bytes.subarray(0, maxBytes)} ... (captured ${maxBytes} of ${bytes.length} bytes)`;
}

/** Keeps the last bytes of a stream of any length. */
export class Tail {
  #kept = Buffer.alloc(0);
  #total = 0;

  constructor(private readonly maxBytes: number) {}

  readonly add = (chunk: Uint8Array): void => {
    this.#total += chunk.length;
    this.#kept = Buffer.concat([this.#kept, chunk.subarray(-this.maxBytes)]).subarray(-this.maxBytes);
  };

  toString(): string {
    const note = this.#total > this.#kept.length ? `Captured ${this.#kept.length} of ${this.#total} bytes\n...\n` : '';
    return note + this.#kept.toString();
  }
}
