// A server's part in a migration: it passes requests on to Consul, and holds writes during the cut-over.
import type { IncomingMessage } from 'node:http';
import { buffer } from 'node:stream/consumers';
import type * as pb from '../../../gen/praetor/migration/v1/migration_pb.js';
import type { AgentDependencies } from '../../agent/role.js';
import type { Filter, Handler } from '../../filters/filter.js';
import { readBody } from '../../gateway/body.js';
import { parseBlocking } from '../../gateway/common-params.js';
import { type Endpoint, Exchange } from '../../gateway/exchange.js';
import { type Encoded, encode } from '../../gateway/response.js';
import { SNAPSHOT_PATH } from '../../gateway/snapshot-routes.js';
import { CONSUL_POOL_TAG } from '../../gossip/consul/tags.js';
import { ConditionVariable } from '../../lib/async/condition-variable.js';
import { failureLogger } from '../../lib/async/repeat.js';
import { messageOf, PraetorError } from '../../lib/errors.js';
import { systemClock } from '../../lib/time/clock.js';
import { SYSTEM_CALL } from '../../resource/access.js';
import type { Platform } from '../../resource/platform.js';
import { ReadSet } from '../../resource/read-set.js';
import { titleCase } from '../../rpc/agents/forwarding.js';
import { requestSync } from './bridge-commands.js';
import { COPY_PARAM, consulApi } from './consul-api.js';
import { noteDrained } from './cut-over.js';
import { checkPassable, type Passing, passedBody, passedTarget, passingOf } from './passed-routes.js';
import { isConsulHome, isHolding, migrationIn, Phase, refusal, reportIn } from './record.js';
import { SILENT_MS } from './status.js';

const ANSWER_TIMEOUT_MS = 30_000;
/** How long a write of what the bridge copies waits to be copied back. */
const COPY_BACK_MS = 10_000;
const PASSED_HEADERS =
  /^(content-(type|security-policy)|x-content-type-options|location|retry-after|x-consul-(?!default-acl-policy$).*)$/;
/** Without a token, Consul would use its server's default one. */
const ANONYMOUS = 'anonymous';

export class MigrationGateway {
  #migration: pb.Migration | undefined;
  #report: pb.Report | undefined;
  #consul: { readonly settings: string; readonly api: ReturnType<typeof consulApi> } | undefined;
  readonly #changes = new ConditionVariable();
  /** The writes that this server has passed on, and not yet answered. */
  #writes = 0;
  #drainedFor = '';
  readonly #reads = new Set<AbortController>();

  constructor(
    private readonly deps: AgentDependencies,
    private readonly platform: Platform,
  ) {
    if (platform.storage.isLoaded) this.#follow();
    else void platform.storage.loaded.then(() => this.#follow());
  }

  /** It costs a cluster that is in no migration two comparisons. */
  readonly filter: Filter = (next) => (request) => {
    const { storage } = this.platform;
    if (!this.#migration && storage.isLoaded) return next(request);
    // A request for another datacenter has been given an endpoint that is not limited here.
    if (!(request instanceof Exchange) || request.endpoint.rateLimitClass === false) return next(request);
    const passing = passingOf(request);
    return passing ? this.#route(request, passing, next) : next(request);
  };

  #follow(): void {
    const readSet = new ReadSet();
    const view = this.platform.view(SYSTEM_CALL, readSet);
    [this.#migration, this.#report] = [migrationIn(view), reportIn(view)];
    this.platform.storage.store.observe({ spans: readSet.spans, ignoresStatus: true, changed: () => this.#follow() });
    const { pool } = this.deps.pools.lan;
    if (this.#migration || CONSUL_POOL_TAG in pool.self.tags)
      pool.setTags({ [CONSUL_POOL_TAG]: this.#migration?.gossip.join() ?? '' });
    if (!isConsulHome(this.#migration)) for (const read of this.#reads) read.abort();
    this.#changes.notifyAll();
    this.#sayIfDrained();
  }

  async #route(exchange: Exchange, passing: Passing, next: Handler): Promise<void> {
    const isRead = exchange.method === 'GET';
    await this.platform.storage.backend.barrier(isRead ? exchange.call.consistency : 'default');
    if (passing === 'followed' && exchange.target.query.has(COPY_PARAM)) {
      if (!isRead && !isConsulHome(this.#migration)) throw refusal('Praetor no longer follows Consul');
      return await next(exchange);
    }
    if (!isRead) await this.#untilPhase(() => !isHolding(this.#migration));
    if (!isConsulHome(this.#migration)) return await next(exchange);
    checkPassable(exchange);
    if (isRead) {
      exchange.endpoint = this.#reading(exchange.endpoint);
      return await next(exchange);
    }
    let answer: Encoded | undefined;
    exchange.endpoint = this.#writing((given) => {
      answer = given;
    });
    this.#writes++;
    try {
      await next(exchange);
    } finally {
      this.#writes--;
      this.#sayIfDrained();
    }
    if (passing === 'followed' && answer?.status === 200) await this.#untilCopiedBack();
    if (answer) exchange.send(answer);
  }

  /** A read that is still waiting in Consul at the cut-over is answered from Praetor's own state. */
  #reading(local: Endpoint): Endpoint {
    const waitMs = ({ target }: Exchange): number =>
      parseBlocking(target.query, this.deps.config.http.queryTimes)?.waitMs ?? 0;
    return {
      estimateCost: (exchange) => (waitMs(exchange) > 0 ? 'parked' : 0),
      serve: async (exchange) => {
        const wanted = new AbortController();
        const lifetime = exchange.lifetime();
        lifetime.addEventListener('abort', () => wanted.abort());
        this.#reads.add(wanted);
        try {
          // Consul adds up to a sixteenth to the wait.
          return exchange.send(await this.#pass(exchange, waitMs(exchange) * 1.1, wanted.signal));
        } catch (error) {
          if (isConsulHome(this.#migration) || lifetime.aborted) throw error;
        } finally {
          this.#reads.delete(wanted);
        }
        exchange.target.query.delete('index');
        await local.estimateCost(exchange);
        await local.serve(exchange);
      },
    };
  }

  #writing(answered: (answer: Encoded) => void): Endpoint {
    return {
      estimateCost: async (exchange) => {
        const route = exchange.match?.operation.route;
        exchange.body = await readBody(
          exchange.request,
          this.deps.backlog,
          route && 'bodyLimit' in route ? route.bodyLimit : undefined,
        );
        return exchange.body.length;
      },
      serve: async (exchange) => {
        const answer = await this.#pass(exchange, 0);
        // A write can take any time to reach Consul. It is in the last copy only if that began after Consul's answer.
        await this.platform.storage.backend
          .barrier('consistent')
          ?.catch((error: unknown) => Promise.reject(outcomeUnknown(messageOf(error))));
        await this.#untilPhase(() => this.#migration?.phase !== Phase.COPYING).catch((error: unknown) =>
          Promise.reject(outcomeUnknown(messageOf(error))),
        );
        if (!isConsulHome(this.#migration)) throw outcomeUnknown('it reached Consul during the cut-over');
        answered(answer);
      },
    };
  }

  async #pass(exchange: Exchange, waitMs: number, signal?: AbortSignal): Promise<Encoded> {
    const { method, token, path } = exchange;
    const connection = this.#migration?.consul;
    if (!connection || !isConsulHome(this.#migration))
      throw new PraetorError('unavailable', 'the home of the keys has just changed: try again');
    // Consul would trim a blank token to none.
    if (/[^\x20-\x7e]/.test(token) || token !== token.trim())
      throw new PraetorError('permission_denied', 'ACL not found');
    const settings = JSON.stringify(connection);
    if (this.#consul?.settings !== settings) this.#consul = { settings, api: consulApi(connection) };
    const api = this.#consul.api.withToken(token || ANONYMOUS).withSilenceLimit(waitMs + ANSWER_TIMEOUT_MS);
    const body = method === 'GET' ? undefined : passedBody(exchange);
    try {
      const response = await api.send(method, passedTarget(exchange), body, signal);
      const head = { status: response.statusCode, headers: headersOf(response) };
      const isFile = path === SNAPSHOT_PATH && head.status === 200;
      return encode(isFile ? { ...head, stream: response } : { ...head, body: await buffer(response) }, false);
    } catch (cause) {
      throw method === 'GET'
        ? new PraetorError('unavailable', messageOf(cause), { cause })
        : outcomeUnknown(messageOf(cause));
    }
  }

  /** The leader ends a hold that is too long, so this gives up only if there is no leader. */
  async #untilPhase(holds: () => boolean): Promise<void> {
    if (!(await this.#until(holds, (this.#migration?.maxPauseMs ?? 0) + this.deps.config.holdMs)))
      throw new PraetorError('unavailable', 'No cluster leader: writes are held for the cut-over from Consul');
  }

  async #untilCopiedBack(): Promise<void> {
    const isBridgeUp = this.deps.clock.now().getTime() - (this.#report?.time ?? 0) < SILENT_MS;
    const asked = isBridgeUp && (await this.platform.run(requestSync, {}, SYSTEM_CALL).catch(() => undefined));
    if (asked && (await this.#until(() => (this.#report?.synced ?? 0) >= asked.syncRequests, COPY_BACK_MS))) return;
    // A revoked token still works here, so the caller must not take the write as done.
    throw new PraetorError(
      'unavailable',
      'Consul has stored the write, but it is not yet in force in Praetor, because the bridge is down or behind',
    );
  }

  async #until(holds: () => boolean, timeoutMs: number): Promise<boolean> {
    if (holds()) return true;
    let isLate = false;
    const cancel = systemClock.after(timeoutMs, () => {
      isLate = true;
      this.#changes.notifyAll();
    });
    await this.#changes.waitUntil(() => isLate || holds());
    cancel();
    return holds();
  }

  /** The cut-over waits a short time for this, so that no client has to be told that its write's outcome is unknown. */
  #sayIfDrained(): void {
    const { phase, attempt = '' } = this.#migration ?? {};
    if (phase !== Phase.DRAINING || this.#writes > 0 || this.#drainedFor === attempt) return;
    this.#drainedFor = attempt;
    this.platform
      .run(noteDrained, { attempt, server: this.deps.config.node.name }, SYSTEM_CALL)
      .catch(failureLogger(this.deps.log, 'warn', 'the cut-over was not told that this server is ready'));
  }
}

function headersOf({ headers }: IncomingMessage): Record<string, string> {
  const passed = Object.entries(headers).filter(([name]) => PASSED_HEADERS.test(name));
  return Object.fromEntries(passed.map(([name, value]) => [titleCase(name), String(value)]));
}

function outcomeUnknown(reason: string): PraetorError {
  return new PraetorError(
    'unavailable',
    `the write was passed on to Consul, and may or may not have been stored: ${reason}`,
  );
}
