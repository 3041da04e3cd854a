// A server that has joined or returned has no state to answer from, until it votes and has loaded it. Meanwhile it passes
// its own clients' requests to another server, as a client agent does.
import { remoteAuthorizer } from '../agent/access/authorizers.js';
import type { AgentDependencies, AgentRole } from '../agent/role.js';
import { DIAGNOSTIC_PATHS, Relay } from '../client/relay.js';
import { remoteService } from '../client/remote-service.js';
import { rpcRelay } from '../client/rpc-relay.js';
import type { Cluster } from '../cluster/cluster.js';
import { MANAGED_TAG } from '../cluster/config.js';
import type { Filter } from '../filters/filter.js';
import { Exchange } from '../gateway/exchange.js';
import type { Route } from '../gateway/route.js';
import type { Live } from '../lib/async/live.js';
import type { Call } from '../resource/access.js';
import type { Servers } from '../resource/servers.js';
import type { ResourceService } from '../resource/service/service.js';
import type { KnownServer } from '../rpc/address-book.js';
import { LOADING_TAG, ServerLink } from '../rpc/agents/server-link.js';
import type { PortRules } from '../rpc/port/rules.js';

/** Once this server can answer, requests that it has passed on get this long to finish. */
const FINISH_MS = 30_000;

type Local = Pick<AgentRole, 'servers' | 'service' | 'authorizerOf'>;

interface Remote {
  readonly relay: Relay;
  readonly service: ResourceService;
  close(): void;
}

export class Joining {
  #remote: Remote | undefined;
  readonly #open = new Set<Remote>();

  constructor(
    private readonly deps: AgentDependencies,
    private readonly cluster: Live<Cluster | undefined>,
    private readonly rules: Live<PortRules>,
    loaded: Promise<void>,
  ) {
    const { pool } = deps.pools.lan;
    if (!cluster.value) return;
    pool.setTags({ [LOADING_TAG]: '1' });
    void loaded.then(() => {
      pool.setTags({ [LOADING_TAG]: '' });
      this.#current();
    });
  }

  /** For the agent's own listeners. On the server port it could send a request round in a circle. */
  filter(agentRoutes: readonly Route[], otherwise: Filter): Filter {
    const own = new Set<Route | undefined>(agentRoutes);
    return (next) => {
      const local = otherwise(next);
      return (request) => {
        const remote = this.#current();
        if (!remote || !(request instanceof Exchange)) return local(request);
        if (own.has(request.match?.operation.route) || DIAGNOSTIC_PATHS.has(request.path)) return local(request);
        request.endpoint = remote.relay;
        return next(request);
      };
    };
  }

  /** The same calls, made of another server for as long as this one cannot answer. The system's calls wait here. */
  around(local: Local): Local {
    const remoteFor = (call: Call): Remote | undefined => (call.caller.system ? undefined : this.#current());
    const serversFor = (call: Call): Servers => remoteFor(call)?.relay.servers ?? local.servers;
    const rpcs = Object.keys(local.service).map((name) => {
      const rpcOf = (service: object): ((request: unknown, call: Call) => unknown) => Reflect.get(service, name);
      return [name, (request: unknown, call: Call) => rpcOf(remoteFor(call)?.service ?? local.service)(request, call)];
    });
    return {
      servers: {
        run: (command, input, call) => serversFor(call).run(command, input, call),
        ask: (query, input, call, wait) => serversFor(call).ask(query, input, call, wait),
        perform: (procedure, input, call) => serversFor(call).perform(procedure, input, call),
      },
      service: Object.fromEntries(rpcs),
      authorizerOf: (call) =>
        remoteFor(call) ? remoteAuthorizer(this.deps.config.acl, call, serversFor(call)) : local.authorizerOf(call),
    };
  }

  drain(): void {
    for (const { relay } of this.#open) relay.drain();
  }

  close(): void {
    for (const remote of this.#open) remote.close();
  }

  #current(): Remote | undefined {
    const cluster = this.cluster.value;
    if (cluster?.isCatchingUp()) {
      if (!cluster.book.alive().some(this.#serves)) return undefined;
      this.#remote ??= this.#connect();
    } else if (this.#remote) {
      this.#remote.relay.drain();
      setTimeout(this.#remote.close, FINISH_MS).unref();
      this.#remote = undefined;
    }
    return this.#remote;
  }

  readonly #serves = ({ id, tags }: KnownServer): boolean =>
    id !== this.deps.nodeId &&
    !tags[LOADING_TAG] &&
    !tags.bootstrap &&
    Boolean(tags.cluster || !this.deps.pools.lan.pool.self.tags[MANAGED_TAG]);

  #connect(): Remote {
    const { config, nodeId: id, pools, log, backlog } = this.deps;
    const { datacenter, bind, holdMs } = config;
    const { rules } = this;
    const link = new ServerLink({
      id,
      gossip: pools.lan,
      datacenter,
      rules,
      bind,
      holdMs,
      log,
      channel: 'agent',
      accepts: this.#serves,
    });
    const relay = new Relay(link, {
      queryTimes: config.http.queryTimes,
      maxBodyBytes: config.txn.maxRequestBytes,
      backlog,
      authorizerOf: (call, servers) => remoteAuthorizer(config.acl, call, servers),
    });
    const closed = new AbortController();
    const remote: Remote = {
      relay,
      service: remoteService(rpcRelay(link, closed.signal)),
      close: () => {
        this.#open.delete(remote);
        closed.abort();
        relay.close();
        link.close();
      },
    };
    this.#open.add(remote);
    return remote;
  }
}
