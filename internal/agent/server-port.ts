import type { Cluster } from '../cluster/cluster.js';
import type { Arrival } from '../cluster/switchboard/gatekeeper.js';
import { type Credentials, lockOf } from '../cluster/switchboard/handshake.js';
import { openLonePort } from '../cluster/switchboard/lone-port.js';
import type { PortRules } from '../cluster/switchboard/rules.js';
import { joinHostPort } from '../lib/address.js';
import { Live } from '../lib/live.js';
import type { Consensus } from '../modules/operator/index.js';
import type { Groundwork } from './core.js';
import { loneConsensus } from './lone-consensus.js';

/** What holds on both sides of the server port, as reloads and new certificates change it. */
export function portRulesOf({ config, certificates, limits }: Groundwork): Live<PortRules> {
  return Live.derived(
    () => ({ datacenter: config.datacenter, tls: certificates.current.value.rpc, ...limits.value.serverPort }),
    [certificates.current.changes.subscribe, limits.changes.subscribe],
  );
}

/** Opens the server port and, for a server of a cluster, all that stands behind it. */
export async function openServerPort(
  ground: Groundwork,
  rules: Live<PortRules>,
  take: (arrival: Arrival) => void,
  lastIndex: () => number,
): Promise<{ cluster?: Cluster; consensus: Consensus }> {
  const { config, nodeId: id, directory, pools, log, defer } = ground;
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
    const cluster = await openCluster(config.cluster, { ...ground, id, directory, lan, credentials, takeAgent: take });
    advertise(lan.pool.self.tags.port ?? '');
    return { cluster, consensus: cluster.administration };
  }
  const port = await openLonePort({
    host: config.bind,
    port: config.ports.server,
    log,
    credentials: () => credentials.value,
    take,
    defer,
  });
  advertise(String(port));
  const self = { id, name: config.node.name, address: joinHostPort(config.node.address, port) };
  return { consensus: loneConsensus(self, lastIndex) };
}
