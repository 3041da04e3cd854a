import type { Backend, Batch, Replica } from '../backend.js';
import { SingleServerBackend } from '../single-server-backend.js';

/** Stores nothing on disk. Given a map, it keeps its rows in that map, so that a later backend can load them. */
export class MemoryBackend extends SingleServerBackend implements Backend {
  constructor(private readonly rows?: Map<string, Uint8Array>) {
    super();
  }

  open(replica: Replica): Promise<void> {
    this.replica = replica;
    return replica.load([Array.from(this.rows ?? [], ([key, value]) => ({ key, value }))]);
  }

  async commit(batch: Batch): Promise<void> {
    if (batch[0]?.replaces) this.rows?.clear();
    for (const { key, value } of this.rows ? batch.flatMap(({ writes }) => writes) : []) {
      if (value) this.rows?.set(key, value);
      else this.rows?.delete(key);
    }
    await this.deliver(batch);
  }

  async close(): Promise<void> {}
}
