import type { AgentDependencies } from '../agent/role.js';
import type { Cluster } from '../cluster/cluster.js';
import { Live } from '../lib/async/live.js';
import { joinHostPort } from '../lib/net/address.js';
import type { Consensus } from '../modules/operator/index.js';
import { type Credentials, lockOf } from '../rpc/port/handshake.js';
import type { Arrival } from '../rpc/port/handshake-authenticator.js';
import type { PortRules } from '../rpc/port/rules.js';
import { openSingleServerPort } from '../rpc/port/single-server-port.js';
import { singleServerConsensus } from './single-server-consensus.js';

/** Opens the server port and, for a server of a cluster, all that stands behind it. */
export async function openServerPort(
  deps: AgentDependencies,
  rules: Live<PortRules>,
  take: (arrival: Arrival) => void,
  lastIndex: () => number,
): Promise<{ cluster?: Cluster; consensus: Consensus }> {
  const { config, nodeId: id, directory, pools, log, defer } = deps;
  const { lan } = pools;
  // Other datacenters' servers have only the WAN pool's keys.
  const keyrings = [lan.keyring, ...(pools.wan ? [pools.wan.keyring] : [])];
  const credentials = Live.derived(
    (): Credentials => ({
      id,
      rules: rules.value,
      locks: { rpc: lockOf(lan.keyring), enrol: lockOf(lan.keyring), agent: lockOf(...keyrings) },
    }),
    [rules.changes.subscribe, ...keyrings.map(({ changes }) => changes.subscribe)],
  );
  const advertise = (port: string): void =>
    rules.follow(({ tls }) => {
      for (const { pool } of pools.all) {
        // A tag cannot be taken back, so a server that has lost its certificate says so.
        const mentionsTls = tls.cert || pool.self.tags.use_tls;
        pool.setTags({ port, ...(mentionsTls && { use_tls: tls.cert ? '1' : '0' }) });
      }
    });
  if (config.cluster && directory) {
    const { openCluster } = await import('../cluster/cluster.js');
    const cluster = await openCluster(config.cluster, { ...deps, id, directory, lan, credentials, takeAgent: take });
    advertise(lan.pool.self.tags.port ?? '');
    return { cluster, consensus: cluster.administration };
  }
  const port = await openSingleServerPort({
    host: config.bind,
    port: config.ports.server,
    log,
    credentials: () => credentials.value,
    take,
    defer,
  });
  advertise(String(port));
  const self = { id, name: config.node.name, address: joinHostPort(config.node.address, port) };
  return { consensus: singleServerConsensus(self, lastIndex) };
}
