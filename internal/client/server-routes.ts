import { PATHS_PATH } from '../gateway/call-routes.js';
import { BACKGROUND_HEADER } from '../gateway/common-params.js';
import { patternMatcher } from '../gateway/router.js';
import { shape } from '../lib/json/shape.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import { forward } from '../rpc/agents/forwarding.js';
import type { ServerLink } from '../rpc/agents/server-link.js';

const RETRY_MS = 1000;
/** The servers may have been upgraded, or given other modules. */
const REFRESH_MS = 10 * 60_000;

/** The paths of the servers' routes. A client agent labels its metrics with them, since a path itself holds users' text. */
export class ServerRoutes {
  patternOf: (method: string, rawPath: string) => string = () => '';

  /** Never rejects. A server of release 0.1.0 does not give its paths. */
  async follow(link: ServerLink, signal: AbortSignal): Promise<void> {
    const request = { method: 'GET', path: PATHS_PATH, headers: { [BACKGROUND_HEADER]: '1' } };
    const load = async (): Promise<boolean> => {
      const { status, body } = await forward(link, request, signal);
      if (status !== 200) return status === 404;
      this.patternOf = patternMatcher(shape.list(shape.string)(JSON.parse(Buffer.from(body).toString()), 'paths'));
      return true;
    };
    while (!signal.aborted) await sleep(systemClock, (await load().catch(() => false)) ? REFRESH_MS : RETRY_MS, signal);
  }
}
