import { randomUUID } from 'node:crypto';
import { DataDirectory } from '../../internal/storage/data-directory.js';
import { Etcd } from '../../internal/storage/etcd/client.js';
import { EtcdLog, REPAIR_ADVICE } from '../../internal/storage/etcd/etcd-log.js';
import { MemoryBackend } from '../../internal/storage/memory/memory-backend.js';
import { ReplicatedBackend } from '../../internal/storage/replicated/replicated-backend.js';
import { RocksDbBackend } from '../../internal/storage/rocksdb/rocksdb-backend.js';
import { latch, scratchDirectory } from './server.js';

const directories = [];

export const backendFactories = {
  async memory() {
    const rows = new Map();
    return () => new MemoryBackend(rows);
  },
  async rocksdb() {
    // Held until the process ends, since its lock would otherwise be closed by the garbage collector.
    const directory = await DataDirectory.open(scratchDirectory());
    directories.push(directory);
    return () => new RocksDbBackend(directory);
  },
};

/** Factories for the log in etcd, all on one real etcd, each under a prefix of its own. */
export function etcdLogFactory(address) {
  return async () => {
    const prefix = `${randomUUID()}/`;
    return () => {
      const etcd = new Etcd({ targets: [address] });
      return Object.assign(new EtcdLog({ etcd, prefix, electionMs: 1000, checkpointIntervalMs: 30_000 }), {
        etcd,
        prefix,
      });
    };
  };
}

/** The same, with a replicated backend on each log. */
export function raftFactory(address, more = {}) {
  return async () => {
    const connect = await etcdLogFactory(address)();
    return () => {
      const log = connect();
      const { etcd, prefix } = log;
      const backend = new ReplicatedBackend({
        id: randomUUID(),
        log,
        holdMs: 5000,
        electionMs: 1000,
        checkpointIntervalMs: 30_000,
        logger: { debug() {}, info() {}, warn() {}, error() {} },
        repairAdvice: REPAIR_ADVICE,
        fail() {},
        peers: { forward: () => Promise.reject(), readIndex: () => Promise.reject() },
        ...more,
      });
      const close = backend.close.bind(backend);
      const repair = (confirm) => log.repair(confirm, new AbortController().signal);
      return Object.assign(backend, { prefix, etcd, repair, close: () => close().then(() => etcd.close()) });
    };
  };
}

/** A backend whose commits, while `holding`, wait in `held` for the test to pass or fail them. */
export class SlowBackend extends MemoryBackend {
  holding = false;
  held = [];

  async commit(batch) {
    if (this.holding) {
      const { open, opened } = latch();
      this.held.push({ batch, pass: () => open(), fail: () => open(new Error('the disk is on fire')) });
      const error = await opened;
      if (error) throw error;
    }
    await super.commit(batch);
  }
}
