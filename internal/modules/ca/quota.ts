import type { Config } from '../../../gen/praetor/ca/v1/ca_pb.js';
import { PraetorError } from '../../../sdk/authoring.js';
import { TokenBucket } from '../../lib/time/token-bucket.js';

/** Applies the CA's signing limits on one server. */
export class Quota {
  #rate = 0;
  #bucket: TokenBucket | undefined;
  #running = 0;

  async spend<T>(config: Config | undefined, sign: () => Promise<T>): Promise<T> {
    const { leavesPerSecond: rate = 0, leavesAtOnce: most = 0 } = config ?? {};
    if (rate !== this.#rate)
      [this.#rate, this.#bucket] = [rate, rate > 0 ? new TokenBucket(rate, Math.max(1, rate)) : undefined];
    if (this.#bucket?.hasRoom() === false || (most > 0 && this.#running >= most))
      throw new PraetorError('resource_exhausted', 'the certificate authority is at its limit: try again');
    this.#bucket?.take();
    this.#running++;
    return await sign().finally(() => this.#running--);
  }
}
