import { Relay } from '../cluster/clients/relay.js';
import { remoteService } from '../cluster/clients/remote-service.js';
import { ServerLink } from '../cluster/clients/server-link.js';
import { remoteAuthorizer } from './access/authorizers.js';
import type { Core, Groundwork } from './core.js';

/** A client agent holds no state, and takes all that needs any to a server. */
export function openClientCore({ config, nodeId, pools, log, metrics, tokens, defer }: Groundwork): Core {
  const link = new ServerLink({ id: nodeId, lan: pools.lan, bind: config.bind, holdMs: config.holdMs, log });
  const maxBodyBytes = config.txn.maxRequestBytes;
  const relay = new Relay(link, {
    node: config.node.name,
    queryTimes: config.http.queryTimes,
    maxBodyBytes,
    metrics,
    authorizerOf: (call, servers) => remoteAuthorizer(config.acl, call, servers),
  });
  const stopping = new AbortController();
  defer(() => {
    relay.close();
    link.close();
  });
  return {
    backing: relay,
    service: remoteService(link, stopping.signal),
    routes: [],
    schemas: [],
    call: () => ({ caller: { token: tokens.for('agent'), system: false }, namespace: '', consistency: 'default' }),
    onReconnect: link.reconnections.subscribe,
    start: async () => {},
    settle() {},
    drain: () => stopping.abort(),
    leave: async () => true,
    stats: async () => ({ consul: { server: false, known_servers: link.book.alive().length } }),
  };
}
