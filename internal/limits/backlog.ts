import { Shed } from './shed.js';

/** An estimate of the memory that a request uses, apart from its body. */
const REQUEST_BYTES = 16 * 1024;

/** Limits the requests that an agent has in progress. That also bounds every queue that they wait in. */
export class Backlog {
  bytes = 0;
  parked = 0;
  /** How many requests each limit has refused. */
  readonly shed = { max_pending_bytes: 0, max_blocking_queries: 0 };
  /** The bytes received of each incomplete body, oldest first. The key is the function that aborts the request. */
  readonly #arriving = new Map<(reason: Shed) => void, number>();
  #arrivingBytes = 0;

  constructor(
    private readonly limits: {
      readonly value: { readonly backlog: { readonly bytes: number; readonly parked: number } };
    },
  ) {}

  /** Admits a request, or throws. Returns the function to call once the request has been answered. */
  enter(bodyBytes = 0): () => void {
    const limit = this.limits.value.backlog.bytes;
    if (this.bytes >= limit)
      throw this.#refusal('max_pending_bytes', 'This agent is overloaded, and has done nothing about the request');
    // The weight is capped, so that one snapshot upload cannot block all other requests.
    const weight = Math.min(REQUEST_BYTES + bodyBytes, Math.ceil(limit / 4));
    this.bytes += weight;
    return () => {
      this.bytes -= weight;
    };
  }

  /**
   * Records how much of a body has arrived, or 0 once it is complete or aborted. Past the limit the oldest request is
   * aborted, so that stalled callers can neither fill the memory nor block others.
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
      oldest(this.#refusal('max_pending_bytes', 'This agent is overloaded, and the body came too slowly'));
    }
  }

  /** As `enter`, for a blocking query or a watch. */
  park(): () => void {
    if (this.parked >= this.limits.value.backlog.parked)
      throw this.#refusal('max_blocking_queries', 'This agent has too many blocking queries and watches open');
    this.parked++;
    return this.#unpark;
  }

  #refusal(limit: keyof Backlog['shed'], reason: string): Shed {
    this.shed[limit]++;
    return new Shed(limit === 'max_blocking_queries', `${reason}: see limits.${limit}`);
  }

  readonly #unpark = (): void => {
    this.parked--;
  };
}
