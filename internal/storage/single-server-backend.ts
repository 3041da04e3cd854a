import { type Batch, deliver, type LeaderStatus, type Replica } from './backend.js';

const ALWAYS_LEADING: LeaderStatus = { leading: true, leaderKnown: true, lastContactMs: 0 };

/** The leadership methods of a backend with only one server. That server always leads, so reads need no barrier. */
export abstract class SingleServerBackend {
  protected replica: Replica | undefined;

  standing(): LeaderStatus {
    return ALWAYS_LEADING;
  }

  barrier(): undefined {
    return undefined;
  }

  forward(command: Uint8Array): Promise<Uint8Array> {
    return this.#opened().serve(command);
  }

  protected deliver(batch: Batch): Promise<void> | undefined {
    return deliver(this.#opened(), batch);
  }

  #opened(): Replica {
    if (!this.replica) throw new Error('the backend is not open');
    return this.replica;
  }
}
