import { DataDirectory } from '../../internal/storage/data-directory.js';
import { MemoryBackend } from '../../internal/storage/memory/memory-backend.js';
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
