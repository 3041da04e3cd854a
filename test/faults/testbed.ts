// What a fault run strikes: three servers and a spare, their etcd, the relays, and the network between them.
import { TestCluster } from '../support/cluster.js';
import { ExternalEtcd } from './external-etcd.js';
import { Network, SUBNET } from './network.js';
import { relayMemberCalls, relayServerCalls } from './server-sockets.js';
import { HISTORY_SECONDS, SHORT_TIMEOUTS } from './timeouts.js';

export const SERVERS = 3;

const MANAGED = [`-bootstrap-expect=${SERVERS}`, '-hcl', `storage { etcd { history = "${HISTORY_SECONDS}s" } }`];

/** There is no `network` on loopback, and no `etcd` if the servers manage their own. */
export async function startTestbed({ isExternal, onLoopback, etcdBinary, delays }) {
  const network = onLoopback ? undefined : new Network();
  const cluster = new TestCluster();
  if (network) cluster.subnet = SUBNET;
  const etcd = isExternal ? new ExternalEtcd(etcdBinary, cluster.subnet) : undefined;
  await etcd?.start(network, delays);
  for (let n = 0; n <= SERVERS; n++) {
    const server = cluster.add(['-hcl', SHORT_TIMEOUTS, ...(etcd?.serverArgs ?? MANAGED)]);
    network?.attach(server);
    await relayServerCalls(server, delays);
    if (!etcd) await relayMemberCalls(server, etcdBinary, delays);
  }
  await Promise.all(cluster.servers.slice(0, SERVERS).map((server) => server.start()));
  await cluster.settled();
  return { cluster, etcd, network, delays };
}
