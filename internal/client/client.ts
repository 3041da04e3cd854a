import type { DescMessage } from '@bufbuild/protobuf';
import { remoteAccessor, remoteAuthorizer } from '../agent/access/authorizers.js';
import { portRulesOf } from '../agent/port-rules.js';
import type { AgentDependencies, AgentRole } from '../agent/role.js';
import { keepCertificate } from '../agent/tls/auto-encrypt.js';
import { Listeners } from '../lib/async/listeners.js';
import { Live } from '../lib/async/live.js';
import { TokenBucket } from '../lib/time/token-bucket.js';
import { Shed } from '../limits/shed.js';
import type { Call } from '../resource/access.js';
import { type LinkOptions, ServerLink } from '../rpc/agents/server-link.js';
import { LeaderProbe } from './leader-probe.js';
import { Relay } from './relay.js';
import { remoteService } from './remote-service.js';
import { rpcRelay } from './rpc-relay.js';
import { ServerRoutes } from './server-routes.js';

/** A client agent's composition root. It holds no state, and sends every request that needs state to a server. */
export function openClientRole(deps: AgentDependencies): AgentRole {
  const { config, nodeId, pools, log, metrics, monitoring, tokens, certificates, backlog, defer } = deps;
  const { datacenter, bind, holdMs } = config;
  const rules = portRulesOf(deps);
  const serverRoutes = new ServerRoutes();
  const [sent, failed] = [metrics.counter('client.rpc'), metrics.counter('client.rpc.failed')];
  const doubts = new Listeners();
  const relayOver = (
    own: Pick<LinkOptions, 'channel' | 'throttle' | 'whyUnavailable' | 'onOutcome'>,
  ): [ServerLink, Relay] => {
    const link = new ServerLink({ id: nodeId, gossip: pools.lan, datacenter, rules, bind, holdMs, log, ...own });
    const relay = new Relay(link, {
      queryTimes: config.http.queryTimes,
      maxBodyBytes: config.txn.maxRequestBytes,
      backlog,
      patternOf: (method, rawPath) => serverRoutes.patternOf(method, rawPath),
      authorizerOf: (call, servers) => remoteAuthorizer(config.acl, call, servers),
    });
    defer(() => {
      relay.close();
      link.close();
    });
    return [link, relay];
  };
  const [link, relay] = relayOver({
    channel: 'agent',
    throttle: throttleOf(deps),
    onOutcome(outcome) {
      sent.add();
      if (outcome !== 'served') failed.add();
      if (outcome === 'leaderless') doubts.tell();
    },
    whyUnavailable: () =>
      config.autoEncrypt.asks && !certificates.current.value.rpc.cert
        ? 'this agent has no certificate from auto_encrypt yet: see its log'
        : undefined,
  });
  metrics.gauge('client.parked', () => relay.parked);
  const stopping = new AbortController();
  defer(() => stopping.abort());
  const rpcs = rpcRelay(link, stopping.signal);
  const probe = new LeaderProbe(link, stopping.signal);
  doubts.subscribe(() => probe.doubt());
  monitoring.problems.add(probe.check());
  const call = (): Call => ({
    caller: { token: tokens.for('agent'), system: false },
    namespace: '',
    consistency: 'default',
    isBackground: true,
  });
  return {
    servers: relay.servers,
    authorizerOf: (call) => remoteAuthorizer(config.acl, call, relay.servers),
    accessorOf: (token) => remoteAccessor(config.acl, token, relay.servers),
    service: remoteService(rpcs),
    rpcRelay: rpcs,
    schemas: new Live<readonly DescMessage[]>([]),
    call,
    onReconnect: link.reconnections.subscribe,
    async start() {
      const serving = { platform: undefined, rates: undefined, forward: undefined, routes: [], fallback: () => relay };
      if (!config.autoEncrypt.asks) return serving;
      const [enrolment, { servers }] = relayOver({ channel: 'enrol' });
      certificates.current.changes.subscribe(() => enrolment.disconnect());
      void keepCertificate(deps, servers, call, link.refusals.subscribe, stopping.signal);
      return serving;
    },
    settle: () => void serverRoutes.follow(link, stopping.signal),
    isReady: (isStale) => probe.isReady(isStale),
    drain() {
      relay.drain();
      stopping.abort();
    },
    leave: async () => true,
    stats: async () => ({ consul: { server: false, known_servers: link.book.alive().length } }),
  };
}

function throttleOf({ limits, metrics }: AgentDependencies): () => void {
  const exceeded = metrics.counter('client.rpc.exceeded');
  let bucket: TokenBucket | undefined;
  limits.follow(({ calls: { rate, burst } }) => {
    bucket = rate < 0 ? undefined : new TokenBucket(rate, burst);
  });
  return () => {
    if (!bucket) return;
    if (bucket.hasRoom()) return bucket.take();
    exceeded.add();
    throw new Shed(true, 'RPC rate limit exceeded: see limits.rpc_rate');
  };
}
