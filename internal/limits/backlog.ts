import { Shed } from './shed.js';

/** An estimate of the memory that a request uses, apart from its body. */
const REQUEST_BYTES = 16 * 1024;

/** Limits the requests that an agent has in progress. That also bounds every queue that they wait in. */
export class Backlog {
  bytes = 0;
  parked = 0;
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
      throw new Shed(
        false,
        'This agent is overloaded, and has done nothing about the request: see limits.max_pending_bytes',
      );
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
