import { BACKGROUND_HEADER } from '../gateway/common-params.js';
import { messageOf } from '../lib/errors.js';
import { withDeadline } from '../lib/time/clock.js';
import { leaderCheck } from '../monitoring/leader-check.js';
import type { Check } from '../monitoring/problems.js';
import { forward } from '../rpc/agents/forwarding.js';
import type { ServerLink } from '../rpc/agents/server-link.js';

/** Below the timeout of Kubernetes' probes. */
const TIMEOUT_MS = 800;
/** Anyone may ask for readiness, so an answer is reused for this long. */
const REUSE_MS = 500;
const REQUEST = { method: 'GET', path: '/v1/status/leader', headers: { [BACKGROUND_HEADER]: '1' } };

interface Probed {
  readonly reachesServer: boolean;
  /** Why there is no leader to use. */
  readonly trouble: string | undefined;
}

/** Asks a client agent's server whether it has a leader. An idle agent asks only when it has cause for doubt. */
export class LeaderProbe {
  #isInDoubt = true;
  #last: { readonly probed: Promise<Probed>; endedAt: number } | undefined;

  constructor(
    private readonly link: ServerLink,
    private readonly stopping: AbortSignal,
  ) {}

  /** A request has met no leader, or no server. */
  doubt(): void {
    this.#isInDoubt = true;
  }

  async isReady(isStale: boolean): Promise<boolean> {
    const { reachesServer, trouble } = await this.#probe();
    return isStale ? reachesServer : trouble === undefined;
  }

  check(): Check {
    return leaderCheck(async () => {
      const hasFailedServer = this.link.book.all().some(({ status }) => status === 'failed');
      if (!this.#isInDoubt && !hasFailedServer) return undefined;
      const { trouble } = await this.#probe();
      this.#isInDoubt = trouble !== undefined;
      return trouble;
    });
  }

  #probe(): Promise<Probed> {
    if (this.#last && performance.now() - this.#last.endedAt < REUSE_MS) return this.#last.probed;
    const last = {
      endedAt: Number.POSITIVE_INFINITY,
      probed: withDeadline(TIMEOUT_MS, this.stopping, (signal) =>
        Promise.race([this.#ask(signal), silenceOnceAborted(signal)]),
      ).finally(() => {
        last.endedAt = performance.now();
      }),
    };
    this.#last = last;
    return last.probed;
  }

  async #ask(signal: AbortSignal): Promise<Probed> {
    try {
      // With a deadline that has passed, it dials once, and so gives the reason for a failure at once.
      const connection = await this.link.connection(0);
      const { status, body, isShed } = await forward(this.link, REQUEST, signal);
      if (isShed || (status === 200 && body.length > '""\n'.length)) return { reachesServer: true, trouble: undefined };
      this.link.reportUnready(connection);
      return { reachesServer: true, trouble: `the server ${connection.server.name} has none` };
    } catch (error) {
      return { reachesServer: false, trouble: messageOf(error) };
    }
  }
}

/** Dialling a server that drops packets takes longer than a probe may. */
function silenceOnceAborted(signal: AbortSignal): Promise<Probed> {
  return new Promise((resolve) =>
    signal.addEventListener('abort', () =>
      resolve({ reachesServer: false, trouble: 'no server has answered in time' }),
    ),
  );
}
