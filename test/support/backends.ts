import { randomUUID } from 'node:crypto';
import { DataDirectory } from '../../internal/storage/data-directory.js';
import { MemoryBackend } from '../../internal/storage/memory/memory-backend.js';
import { Etcd } from '../../internal/storage/raft/etcd.js';
import { RaftBackend } from '../../internal/storage/raft/raft-backend.js';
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

/** Factories for the Raft backend, all on one real etcd, each under a prefix of its own. */
export function raftFactory(address, more = {}) {
  return async () => {
    const prefix = `${randomUUID()}/`;
    return () => {
      const etcd = new Etcd({ targets: [`dns:${address}`] });
      const log = { debug() {}, info() {}, warn() {}, error() {} };
      const backend = new RaftBackend({
        id: randomUUID(),
        etcd,
        prefix,
        holdMs: 5000,
        electionMs: 1000,
        checkpointIntervalMs: 30_000,
        log,
        fail() {},
        send: () => Promise.reject(),
        askToVouch: () => Promise.reject(),
        ...more,
      });
      const close = backend.close.bind(backend);
      return Object.assign(backend, { prefix, etcd, close: () => close().then(() => etcd.close()) });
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
