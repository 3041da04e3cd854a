import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import type { Call } from './access.js';
import type { Answer } from './answers.js';
import type { Command, Query } from './contracts.js';

/** A query waits for an index above this one. Once the signal aborts it ends, with an answer or an error. */
export interface Wait {
  readonly index: number;
  readonly signal: AbortSignal;
}

/** The state, as any agent reaches it. A server has it at hand, and a client agent asks a server. */
export interface Servers {
  run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
    call: Call,
  ): Promise<MessageShape<O>>;

  /** The answer is shared with other callers, and must not be changed. A wait may also end early, with the same index. */
  ask<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
    call: Call,
    wait?: Wait,
  ): Promise<Answer<MessageShape<O>>>;
}
