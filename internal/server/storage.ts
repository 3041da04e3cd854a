import { clusterIn } from '../agent/agent.js';
import type { AgentDependencies } from '../agent/role.js';
import type { Cluster } from '../cluster/cluster.js';
import type { ClusterConfig } from '../cluster/config.js';
import { Live } from '../lib/async/live.js';
import { joinHostPort } from '../lib/net/address.js';
import type { Consensus } from '../modules/operator/index.js';
import { type Credentials, channelKeysOf } from '../rpc/port/handshake.js';
import type { AcceptedConnection } from '../rpc/port/handshake-authenticator.js';
import type { PortRules } from '../rpc/port/rules.js';
import { openSingleServerPort } from '../rpc/port/single-server-port.js';
import type { Backend } from '../storage/backend.js';
import type { DataDirectory } from '../storage/data-directory.js';
import { MemoryBackend } from '../storage/memory/memory-backend.js';
import type { ReplicatedLog } from '../storage/replicated/log.js';
import { MovableBackend } from '../storage/rocksdb/movable-backend.js';
import { RocksDbBackend } from '../storage/rocksdb/rocksdb-backend.js';
import type { Storage } from '../storage/storage.js';
import { Growth } from './growth.js';
import { singleServerConsensus } from './single-server-consensus.js';

/** What a program that embeds a server may store its state in. */
export interface CustomStorage {
  readonly backend?: Backend | undefined;
  readonly replicatedLog?: ReplicatedLog | undefined;
}

interface OpenedStorage {
  readonly backend: Backend;
  /** It has no value on a single server, until that becomes a cluster. */
  readonly cluster: Live<Cluster | undefined>;
  consensusOf(storage: Storage): Consensus;
  /** Starts looking for other servers. The backend must be open. */
  start(): Promise<void> | void;
}

/** Opens the server port, and chooses the backend. For a server of a cluster it also builds all that the backend needs. */
export async function openStorage(
  deps: AgentDependencies,
  custom: CustomStorage,
  rules: Live<PortRules>,
  take: (arrival: AcceptedConnection) => void,
): Promise<OpenedStorage> {
  const { config, nodeId: id, directory, pools, log, defer } = deps;
  const { lan } = pools;
  // Other datacenters' servers have only the WAN pool's keys.
  const keyrings = [lan.keyring, ...(pools.wan ? [pools.wan.keyring] : [])];
  const credentials = Live.derived(
    (): Credentials => ({
      id,
      rules: rules.value,
      channelKeys: {
        rpc: channelKeysOf(lan.keyring),
        enrol: channelKeysOf(lan.keyring),
        agent: channelKeysOf(...keyrings),
      },
    }),
    [rules.changes.subscribe, ...keyrings.map(({ changes }) => changes.subscribe)],
  );
  const advertise = (port: string): void =>
    rules.follow(({ tls }) => {
      for (const { pool } of pools.all) {
        // A gossip tag cannot be removed, so a server that no longer has a certificate must set it to a false value.
        const mentionsTls = tls.cert || pool.self.tags.use_tls;
        pool.setTags({ port, ...(mentionsTls && { use_tls: tls.cert ? '1' : '0' }) });
      }
    });
  const open = async (given: ClusterConfig, at: DataDirectory, ownDefer = defer): Promise<Cluster> =>
    (await import('../cluster/cluster.js')).openCluster(given, {
      ...deps,
      id,
      directory: at,
      lan,
      credentials,
      replicatedLog: custom.replicatedLog,
      takeAgent: take,
      defer: ownDefer,
    });
  if (custom.backend) directory?.expectBackend('rocksdb');
  const clusterConfig = directory && clusterIn(config, directory);
  if (clusterConfig) {
    const cluster = await open(clusterConfig, directory);
    advertise(lan.pool.self.tags.port ?? '');
    if (!config.cluster) for (const { pool } of pools.all) pool.setTags({ bootstrap: '' });
    return {
      backend: cluster.backend,
      cluster: new Live<Cluster | undefined>(cluster),
      consensusOf: () => cluster.administration,
      // A crash may have kept a single server from deleting its database once it had become a cluster.
      start: () => cluster.start().then(() => RocksDbBackend.discard(directory)),
    };
  }

  const listen = (port: number): ReturnType<typeof openSingleServerPort> =>
    openSingleServerPort({ host: config.bind, port, log, credentials: () => credentials.value, take });
  let listener = await listen(config.ports.server);
  defer(() => listener.close());
  const { port } = listener;
  advertise(String(port));
  const self = { id, name: config.node.name, address: joinHostPort(config.node.address, port) };
  const cluster = new Live<Cluster | undefined>(undefined);
  const consensusOf = (storage: Storage): Consensus => {
    const alone = singleServerConsensus(self, storage, lan.pool);
    return delegating(() => cluster.value?.administration ?? alone);
  };
  if (custom.backend || !directory || !config.growsInto)
    return { backend: custom.backend ?? new MemoryBackend(), cluster, consensusOf, start() {} };
  const [backend, grownConfig] = [new MovableBackend(new RocksDbBackend(directory)), { ...config.growsInto, port }];
  const growth = new Growth(deps, {
    config: grownConfig,
    directory,
    backend,
    port: {
      close: () => listener.close(),
      async reopen() {
        listener = await listen(port);
      },
    },
    openCluster: (ownDefer) => open(grownConfig, directory, ownDefer),
    grown: (value) => cluster.set(value),
  });
  return { backend, cluster, consensusOf, start: () => growth.start() };
}

function delegating(current: () => Consensus): Consensus {
  return {
    needsQuorum: () => current().needsQuorum(),
    leaderAddress: () => current().leaderAddress(),
    peers: (stale) => current().peers(stale),
    health: () => current().health(),
    remove: (id) => current().remove(id),
    transferLeadership: (id) => current().transferLeadership(id),
    runAutopilot: (settings, isNewTerm) => current().runAutopilot(settings, isNewTerm),
  };
}
