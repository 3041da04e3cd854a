// The built-in sidecar: TCP in and out over mutual TLS. It knows its agent only through /v1.

import { Listeners, until } from '../lib/async/listeners.js';
import { failureLogger } from '../lib/async/repeat.js';
import { Serial } from '../lib/async/serial.js';
import { Tracker } from '../lib/async/tracker.js';
import { sameData } from '../lib/collections/plain-data.js';
import { hasCode, messageOf } from '../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../lib/http/http-api.js';
import { lenient, shape } from '../lib/json/shape.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { withDeadline } from '../lib/time/clock.js';
import { Connector } from './connections.js';
import type { Plan, Upstream } from './plan.js';
import { blocking, registered } from './polls.js';
import { type Port, Ports } from './ports.js';
import { type Candidate, chainResolver, queryResolver, type Resolver } from './resolver.js';

/** How long a connection waits for an upstream's instances to become known. */
const RESOLVE_MS = 5000;
const REBIND_MS = 5000;

const rootsShape = lenient({ TrustDomain: shape.string, Roots: shape.list(lenient({ RootCert: shape.string })) });
const leafShape = lenient({ CertPEM: shape.string, PrivateKeyPEM: shape.string });

/**
 * Runs until the signal aborts. Once it has started, it keeps its last configuration while the agent is unreachable.
 */
export async function runProxy(
  api: HttpApi,
  source: Plan | { readonly id: string },
  log: Logger,
  signal: AbortSignal,
): Promise<void> {
  const proxy = new BuiltInProxy(api, source, log);
  signal.addEventListener('abort', () => proxy.stop());
  if (signal.aborted) proxy.stop();
  await proxy.run();
}

class BuiltInProxy {
  readonly #lifetime = new AbortController();
  readonly #changes = new Listeners();
  readonly #turns = new Serial();
  readonly #warned = new Set<string>();
  readonly #tracker: Tracker;
  readonly #ports: Ports;
  #resolvers = new Map<string, Resolver>();
  #current: { readonly basis: unknown; readonly connector: Connector } | undefined;
  #failure: { readonly error: unknown } | undefined;
  #retry: NodeJS.Timeout | undefined;
  #hasStarted = false;

  constructor(
    private readonly api: HttpApi,
    private readonly source: Plan | { readonly id: string },
    private readonly log: Logger,
  ) {
    const logFailure = failureLogger(log, 'warn', 'the agent has not answered, and will be asked again');
    const report = {
      retrying: (error: unknown, key: string) => logFailure(`${key.split(' ')[0]}: ${messageOf(error)}`),
      failed: this.#failed,
    };
    this.#tracker = new Tracker(() => this.#update(), report, this.#lifetime.signal);
    this.#ports = new Ports(log);
  }

  async run(): Promise<void> {
    this.#tracker.runSoon();
    await until(() => false, this.#changes.subscribe, this.#lifetime.signal);
    await this.#turns.run(() => this.#ports.close());
    if (this.#failure) throw this.#failure.error;
  }

  stop(): void {
    this.#lifetime.abort();
  }

  readonly #failed = (error: unknown): void => {
    if (this.#hasStarted) {
      this.log.error({ reason: messageOf(error) }, 'a change could not be applied, and will be tried again');
      clearTimeout(this.#retry);
      this.#retry = setTimeout(this.#tracker.runSoon, REBIND_MS).unref();
    } else {
      this.#failure = { error };
      this.stop();
    }
  };

  readonly #warn = (problem: string): void => {
    if (!this.#warned.has(problem)) this.log.warn({}, problem);
    this.#warned.add(problem);
  };

  /** At the start, an unreachable agent is retried, and a refusal is fatal. */
  readonly #recover = (error: unknown): undefined => {
    const isFinal =
      hasCode(error, 'invalid_argument') ||
      (error instanceof HttpStatusError && ![429, 503].includes(error.status ?? 0));
    if (isFinal && !this.#hasStarted) throw error;
  };

  #update(): void {
    const [api, source, tracker] = [this.api, this.source, this.#tracker];
    const {
      service,
      inbound,
      upstreams,
      warnings = [],
    } = 'id' in source ? tracker.need<Plan>(...registered(api, source.id), this.#recover) : source;
    for (const warning of warnings) this.#warn(warning);
    this.#resolvers = new Map(
      upstreams.map((each) => [
        keyOf(each),
        each.isQuery ? queryResolver(api, each) : chainResolver(api, tracker, each, this.#warn),
      ]),
    );
    const leaf = tracker.need(...blocking(api, `/v1/agent/connect/ca/leaf/${service}`, {}, leafShape), this.#recover);
    const trust = tracker.need(...blocking(api, '/v1/agent/connect/ca/roots', {}, rootsShape), this.#recover);
    const identity = {
      trustDomain: trust.TrustDomain,
      roots: trust.Roots.map(({ RootCert }) => RootCert),
      cert: leaf.CertPEM,
      key: leaf.PrivateKeyPEM,
    };
    const basis = { service, inbound, identity };
    const connector =
      this.#current && sameData(this.#current.basis, basis)
        ? this.#current.connector
        : new Connector(api, service, inbound, identity);
    this.#current = { basis, connector };
    this.#changes.tell();
    const ports: Port[] = upstreams.map((upstream) => ({
      role: `the upstream ${upstream.name}`,
      bind: upstream.bind,
      serve: async (socket) => await connector.forward(socket, await this.#candidatesFor(upstream)),
    }));
    if (inbound) ports.push({ ...inbound, role: 'the mesh', serve: (socket) => connector.admit(socket) });
    this.#turns.run(() => this.#ports.keep(ports)).then(() => this.#started(), this.#failed);
  }

  #started(): void {
    if (!this.#hasStarted) this.log.info({}, 'the proxy is ready');
    this.#hasStarted = true;
  }

  async #candidatesFor(upstream: Upstream): Promise<Candidate[]> {
    let found: ReturnType<Resolver>;
    const isKnown = (): boolean => {
      found = this.#resolvers.get(keyOf(upstream))?.();
      return found !== undefined;
    };
    if (!isKnown())
      await withDeadline(RESOLVE_MS, this.#lifetime.signal, (signal) =>
        until(isKnown, this.#changes.subscribe, signal),
      );
    return (await found) ?? [];
  }
}

function keyOf({ bind }: Upstream): string {
  return JSON.stringify(bind);
}
