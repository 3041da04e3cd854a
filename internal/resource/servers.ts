import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import type { Clock } from '../lib/time/clock.js';
import type { Call } from './access.js';
import type { Answer } from './answers.js';
import type { Command, Query, View } from './contracts.js';

/** A query waits for an index above this one. Once the signal aborts it ends, with an answer or an error. */
export interface Wait {
  readonly index: number;
  readonly signal: AbortSignal;
}

/** @internal What a server does for a caller when that is neither one command nor one query: it may wait, sign, or call other datacenters. */
export interface Procedure<I extends DescMessage = DescMessage, O extends DescMessage = DescMessage> {
  readonly name: string;
  readonly input: I;
  readonly output: O;
  run(context: ProcedureContext, input: MessageShape<I>): Promise<MessageInitShape<O>>;
}

/** @internal */
export interface ProcedureContext {
  readonly call: Call;
  readonly servers: Servers;
  readonly clock: Clock;
  read<T>(query: (view: View) => T): Promise<T>;
  runAsSystem<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>>;
}

/** The state, as any agent reaches it. A server has it at hand, and a client agent asks a server. */
export interface Servers {
  run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
    call: Call,
  ): Promise<MessageShape<O>>;

  /** @internal Runs on whichever server takes it. */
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
