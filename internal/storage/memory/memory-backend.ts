import type { Backend, Batch, Replica } from '../backend.js';
import { LoneBackend } from '../lone-backend.js';

/** Keeps nothing beyond the process. Given a map, it keeps its rows there, and can be opened again on them. */
export class MemoryBackend extends LoneBackend implements Backend {
  constructor(private readonly rows?: Map<string, Uint8Array>) {
    super();
  }

  open(replica: Replica): Promise<void> {
    return replica.load([Array.from(this.rows ?? [], ([key, value]) => ({ key, value }))]);
  }

  async commit(batch: Batch): Promise<void> {
    if (!this.rows) return;
    for (const { key, value } of batch.flatMap(({ writes }) => writes)) {
      if (value) this.rows.set(key, value);
      else this.rows.delete(key);
    }
  }

  async close(): Promise<void> {}
}
