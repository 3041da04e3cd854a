import { create, type MessageInitShape } from '@bufbuild/protobuf';
import {
  type ForwardRequest,
  type ForwardResponse,
  type ForwardResponse_ResultSchema,
  ForwardResponseSchema,
} from '../../../gen/praetor/raft/v1/forward_pb.js';
import { type Logger, reportable } from '../../lib/telemetry/logger.js';
import { NotApplied, type Replica } from '../backend.js';
import { QuotaExceeded } from '../quota.js';
import type { Leadership } from './leadership.js';
import type { Replication } from './replication.js';

type Result = MessageInitShape<typeof ForwardResponse_ResultSchema>;

interface Sender {
  settledBelow: number;
  readonly results: Map<number, Promise<Result>>;
}

/** The leader's side of forwarding. It runs each command once, however often that arrives. */
export class ForwardingServer {
  #term = '';
  #senders = new Map<string, Sender>();

  constructor(
    private readonly replica: Replica,
    private readonly replication: Replication,
    private readonly leadership: Leadership,
    private readonly log: Logger,
  ) {}

  /** Throws if it can say nothing of the commands. The sender then asks again, or learns from the log. */
  async receive({ term, sender: name, settledBelow, commands }: ForwardRequest): Promise<ForwardResponse> {
    if (!this.leadership.leading || term !== this.replication.head?.term)
      throw new NotApplied('this server does not lead that term');
    if (term !== this.#term) [this.#term, this.#senders] = [term, new Map()];
    const sender = this.#senders.get(name) ?? { settledBelow, results: new Map() };
    this.#senders.set(name, sender);
    sender.settledBelow = Math.max(sender.settledBelow, settledBelow);
    for (const sequence of sender.results.keys()) {
      if (sequence >= sender.settledBelow) break;
      sender.results.delete(sequence);
    }
    const results = commands.map(({ sequence, command }) => {
      // A copy that the network delayed, of a command whose result has been forgotten. Nobody waits for this.
      if (sequence < sender.settledBelow) return this.#failure(new NotApplied());
      const result = sender.results.get(sequence) ?? this.#run(command, `${name} ${sequence}`);
      sender.results.set(sequence, result);
      return result;
    });
    return create(ForwardResponseSchema, { results: await Promise.all(results), number: this.replication.head.number });
  }

  #run(command: Uint8Array, receiptId: string): Promise<Result> {
    return this.replica.serve(command, receiptId).then(
      (output) => ({ output }),
      (error: unknown) => this.#failure(error),
    );
  }

  #failure(error: unknown): Result {
    const { code, message, violations } = reportable(error, this.log);
    return {
      failure: {
        code,
        message,
        violations: [...violations],
        notApplied: error instanceof NotApplied,
        quotaExceeded: error instanceof QuotaExceeded,
      },
    };
  }
}
