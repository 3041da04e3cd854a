// A request between servers can be delayed for any time, and arrive after its sender has reported a failure and others
// have acted on that. gRPC's deadline does not prevent this, because it is a duration that starts on arrival. So a
// request carries the time at which it expires, on the monotonic clock of the server that receives it. The two
// servers' clocks need not agree.
import { randomUUID } from 'node:crypto';
import type { ClockResponse } from '../../gen/praetor/cluster/v1/server_pb.js';
import type { Metadata } from '../lib/grpc/channel.js';
import type { ServerCall } from '../lib/grpc/server-call.js';

export const EXPIRED = 'the request expired before it arrived';

const HEADER = 'praetor-expires';
/** Clocks run at slightly different rates, so a reading is used for this long at most. */
const READING_LIFETIME_MS = 30_000;

type Reading = Pick<ClockResponse, 'runId' | 'ms'>;

/** The receiving side. */
export class OwnClock {
  readonly #runId = randomUUID();

  read(): Reading {
    return { runId: this.#runId, ms: performance.now() };
  }

  /** A request from a release that sets no expiry never expires. One that was sent before a restart always has. */
  hasExpired(call: ServerCall): boolean {
    const header = call.header(HEADER);
    if (header === undefined) return false;
    const [runId, ms] = header.split(' ');
    return !(runId === this.#runId && performance.now() < Number(ms));
  }
}

/** What to add to this server's clock to get another's. It errs low, so a request never outlives its sender's wait. */
interface Offset {
  readonly runId: string;
  readonly ms: number;
}

/** The sending side. */
export class PeerClocks {
  readonly #known = new Map<string, { readonly askedAt: number; readonly offset: Promise<Offset | undefined> }>();

  /** `read` resolves to nothing if that server is of a release that has no such call. */
  constructor(private readonly read: (id: string) => Promise<Reading | undefined>) {}

  /** The metadata of a request to that server, which expires at this time on the sender's `performance.now`. */
  async expiringAt(id: string, time: number): Promise<Metadata> {
    const offset = await this.#offsetOf(id);
    return offset ? { [HEADER]: `${offset.runId} ${Math.floor(time + offset.ms)}` } : {};
  }

  forget(id: string): void {
    this.#known.delete(id);
  }

  #offsetOf(id: string): Promise<Offset | undefined> {
    const known = this.#known.get(id);
    if (known && performance.now() - known.askedAt < READING_LIFETIME_MS) return known.offset;
    const offset = this.read(id).then(
      (reading) => reading && { runId: reading.runId, ms: reading.ms - performance.now() },
    );
    this.#known.set(id, { askedAt: performance.now(), offset });
    offset.catch(() => this.forget(id));
    return offset;
  }
}
