import type { AgentDependencies } from '../agent/role.js';
import type { Cluster } from '../cluster/cluster.js';
import { Live } from '../lib/async/live.js';
import { joinHostPort } from '../lib/net/address.js';
import type { Consensus } from '../modules/operator/index.js';
import { type Credentials, channelKeysOf } from '../rpc/port/handshake.js';
import type { AcceptedConnection } from '../rpc/port/handshake-authenticator.js';
import type { PortRules } from '../rpc/port/rules.js';
import { openSingleServerPort } from '../rpc/port/single-server-port.js';
import type { Backend } from '../storage/backend.js';
import { MemoryBackend } from '../storage/memory/memory-backend.js';
import type { ReplicatedLog } from '../storage/replicated/log.js';
import { RocksDbBackend } from '../storage/rocksdb/rocksdb-backend.js';
import type { Storage } from '../storage/storage.js';
import { singleServerConsensus } from './single-server-consensus.js';

/** What a program that embeds a server may store its state in. */
export interface CustomStorage {
  readonly backend?: Backend | undefined;
  readonly replicatedLog?: ReplicatedLog | undefined;
}

interface OpenedStorage {
  readonly backend: Backend;
  /** Absent on a single server. */
  readonly cluster?: Cluster;
  consensusOf(storage: Storage): Consensus;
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
  if (config.cluster && directory) {
    const { openCluster } = await import('../cluster/cluster.js');
    const cluster = await openCluster(config.cluster, {
      ...deps,
      id,
      directory,
      lan,
      credentials,
      replicatedLog: custom.replicatedLog,
      takeAgent: take,
    });
    advertise(lan.pool.self.tags.port ?? '');
    return { backend: cluster.backend, cluster, consensusOf: () => cluster.administration };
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
  return {
    backend: custom.backend ?? (directory ? new RocksDbBackend(directory) : new MemoryBackend()),
    consensusOf: (storage) => singleServerConsensus(self, storage, lan.pool),
  };
}
