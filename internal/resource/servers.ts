import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import type { Call } from './access.js';
import type { Procedure } from './call-context.js';
import type { Command, Query } from './contracts.js';
import type { Answer } from './queries/request.js';

/**
 * Makes a query wait for an index above this one. Once the signal aborts, the query ends with an answer or an error.
 */
export interface Wait {
  readonly index: number;
  readonly signal: AbortSignal;
}

/** How any agent reaches the state. A server calls its own platform, and a client agent calls a server. */
export interface Servers {
  run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
    call: Call,
  ): Promise<MessageShape<O>>;

  /** Runs a procedure on whichever server receives the call. */
  perform<I extends DescMessage, O extends DescMessage>(
    procedure: Procedure<I, O>,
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
