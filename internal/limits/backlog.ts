import { Shed } from './shed.js';

/** About what a request holds, apart from its body. */
const REQUEST_BYTES = 16 * 1024;

/** Bounds the requests that an agent has in hand, and so every queue that they wait in. */
export class Backlog {
  bytes = 0;
  parked = 0;
  /** The bodies that have arrived in part, oldest first, each by the function that gives it up. */
  readonly #arriving = new Map<(reason: Shed) => void, number>();
  #arrivingBytes = 0;

  constructor(
    private readonly limits: {
      readonly value: { readonly backlog: { readonly bytes: number; readonly parked: number } };
    },
  ) {}

  /** For a request that is being worked on. Returns what to call once it has been answered. */
  enter(bodyBytes = 0): () => void {
    const limit = this.limits.value.backlog.bytes;
    if (this.bytes >= limit)
      throw new Shed(
        false,
        'This agent is overloaded, and has done nothing about the request: see limits.max_pending_bytes',
      );
    // One snapshot must not keep all others out.
    const weight = Math.min(REQUEST_BYTES + bodyBytes, Math.ceil(limit / 4));
    this.bytes += weight;
    return () => {
      this.bytes -= weight;
    };
  }

  /**
   * Notes how much of a body has come; 0 once it is whole, or gone. Past the limit the oldest is given up, so callers
   * that stall neither fill the memory nor keep others out.
   */
  receive(giveUp: (reason: Shed) => void, bytes: number): void {
    const limit = this.limits.value.backlog.bytes;
    const weight = Math.min(bytes, Math.ceil(limit / 4));
    this.#arrivingBytes += weight - (this.#arriving.get(giveUp) ?? 0);
    if (bytes > 0) this.#arriving.set(giveUp, weight);
    else this.#arriving.delete(giveUp);
    for (const [oldest, held] of this.#arriving) {
      if (this.#arrivingBytes <= limit) break;
      this.#arrivingBytes -= held;
      this.#arriving.delete(oldest);
      oldest(new Shed(false, 'This agent is overloaded, and the body came too slowly: see limits.max_pending_bytes'));
    }
  }

  /** As `enter`, for a blocking query or a watch. */
  park(): () => void {
    if (this.parked >= this.limits.value.backlog.parked)
      throw new Shed(
        true,
        'This agent has too many blocking queries and watches open: see limits.max_blocking_queries',
      );
    this.parked++;
    return this.#unpark;
  }

  readonly #unpark = (): void => {
    this.parked--;
  };
}
