// The interfaces through which routes and procedures reach the state. They are in one file because they refer to each
// other.
import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import type { Clock } from '../lib/time/clock.js';
import type { Caller } from './access.js';
import type { Command, Query, View } from './contracts.js';
import type { ExtensionPoint } from './extension.js';

/** Runs commands, queries and procedures as one caller, in that caller's namespace and with its consistency mode. */
export interface CallContext {
  readonly caller: Caller;
  /** Runs a command on the leader, and resolves once its changes are durable. */
  run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>>;
  /** Runs a named query. Its answer is shared with other callers, and must not be changed. */
  ask<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>>;
  /** Runs a procedure. */
  perform<I extends DescMessage, O extends DescMessage>(
    procedure: Procedure<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>>;
  /** Runs a function of the state once. Its result is not cached. */
  read<T>(query: (view: View) => T): Promise<T>;
  /** What the loaded modules have added to an extension point. */
  extensions<T>(point: ExtensionPoint<T>): readonly T[];
  /** The same context as the system, which may do anything. The code that uses it must check the caller itself. */
  readonly system: CallContext;
  /** The same context as the holder of another token. */
  withToken(token: string): CallContext;
  /**
   * The same context in another datacenter. No name, or this datacenter's, means this one. A call to another
   * datacenter is never made as the system, and a local token is not sent there.
   */
  inDatacenter(name: string | undefined): Pick<CallContext, 'run' | 'ask' | 'perform'>;
}

/**
 * Asynchronous work that a server does for a caller, such as signing a certificate or asking other datacenters. Unlike
 * a command it is not atomic, and it runs on whichever server takes the call. Any agent can call it with any token, so
 * it must check its caller.
 */
export interface Procedure<I extends DescMessage = DescMessage, O extends DescMessage = DescMessage> {
  /** Unique among all modules, such as "ca.sign-leaf". */
  readonly name: string;
  readonly input: I;
  readonly output: O;
  run(context: ProcedureContext, input: MessageShape<I>): Promise<MessageInitShape<O>>;
}

/** What a procedure is given. */
export interface ProcedureContext extends CallContext {
  readonly clock: Clock;
}
