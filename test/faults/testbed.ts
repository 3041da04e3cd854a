// What a fault run strikes: three servers and a spare, their store, the relays, and the network between them.
import { TestCluster } from '../support/cluster.js';
import { ExternalEtcd } from './external-etcd.js';
import { ExternalPostgres } from './external-postgres.js';
import { Network, SUBNET } from './network.js';
import { relayMemberCalls, relayServerCalls } from './server-sockets.js';
import { FREQUENT_CHECKPOINTS, HISTORY_SECONDS, SHORT_TIMEOUTS } from './timeouts.js';

export const SERVERS = 3;

const MANAGED = [`-bootstrap-expect=${SERVERS}`, '-hcl', `storage { etcd { history = "${HISTORY_SECONDS}s" } }`];

/** There is no `network` on loopback, and no `store` if the servers manage their own etcd. */
export async function startTestbed({ isExternal, isPostgres, onLoopback, etcdBinary, delays }) {
  const network = onLoopback ? undefined : new Network();
  const cluster = new TestCluster();
  if (network) cluster.subnet = SUBNET;
  const etcd = isExternal ? new ExternalEtcd(etcdBinary, cluster.subnet) : undefined;
  const store = isPostgres ? new ExternalPostgres(cluster.subnet) : etcd;
  await store?.start(network, delays);
  for (let n = 0; n <= SERVERS; n++) {
    const server = cluster.add([
      '-hcl',
      SHORT_TIMEOUTS,
      ...(isPostgres ? [] : ['-hcl', FREQUENT_CHECKPOINTS]),
      ...(store?.serverArgs ?? MANAGED),
    ]);
    network?.attach(server);
    await relayServerCalls(server, delays);
    if (!store) await relayMemberCalls(server, etcdBinary, delays);
  }
  await Promise.all(cluster.servers.slice(0, SERVERS).map((server) => server.start()));
  await cluster.settled();
  return { cluster, store, network, delays };
}
