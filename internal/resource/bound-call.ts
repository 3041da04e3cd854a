import { create, type DescMessage, type MessageInitShape, type MessageShape } from '@bufbuild/protobuf';
import { type Call, type Caller, SYSTEM } from './access.js';
import type { CallContext, Procedure, ProcedureContext } from './call-context.js';
import type { Command, Query, View } from './contracts.js';
import type { ExtensionPoint } from './extension.js';
import type { Platform } from './platform.js';
import type { ReadSet } from './read-set.js';
import type { Servers } from './servers.js';

export interface CallTarget {
  readonly servers: Servers;
  /** Absent on a client agent, which holds no state. */
  readonly platform: Platform | undefined;
}

/** The `CallContext` of one call. */
export class BoundCall implements CallContext {
  constructor(
    protected readonly target: CallTarget,
    readonly call: Call,
  ) {}

  get caller(): Caller {
    return this.call.caller;
  }

  run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>> {
    return this.target.servers.run(command, input, this.call);
  }

  async ask<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>> {
    return (await this.target.servers.ask(query, input, this.call)).value;
  }

  perform<I extends DescMessage, O extends DescMessage>(
    procedure: Procedure<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>> {
    return this.target.servers.perform(procedure, input, this.call);
  }

  read<T>(query: (view: View) => T, readSet?: ReadSet): Promise<T> {
    return this.platform.read(query, this.call, readSet);
  }

  protected get platform(): Platform {
    const { platform } = this.target;
    if (!platform) throw new Error('a client agent holds no state: its routes can only run commands and ask queries');
    return platform;
  }

  extensions<T>(point: ExtensionPoint<T>): readonly T[] {
    return this.target.platform?.registry.extensions(point) ?? [];
  }

  get system(): CallContext {
    return this.withCall({ ...this.call, caller: SYSTEM });
  }

  withToken(token: string): CallContext {
    return this.withCall({ ...this.call, caller: { token, system: false } });
  }

  inDatacenter(name: string | undefined): Pick<CallContext, 'run' | 'ask' | 'perform'> {
    return name ? this.withCall({ ...this.call, datacenter: name }) : this;
  }

  protected withCall(call: Call): BoundCall {
    return new BoundCall(this.target, call);
  }
}

/**
 * Runs a procedure on this server. It is looked up by name, so the registered definition runs, and not the caller's
 * object.
 */
export async function performProcedure<I extends DescMessage, O extends DescMessage>(
  target: CallTarget & { readonly platform: Platform },
  { name, input, output }: Procedure<I, O>,
  given: MessageInitShape<I>,
  call: Call,
): Promise<MessageShape<O>> {
  const { registry, clock } = target.platform;
  const bound = new BoundCall(target, call);
  // These are arrow functions, so that a procedure can destructure its context.
  const context: ProcedureContext = {
    clock,
    caller: call.caller,
    system: bound.system,
    run: (...all) => bound.run(...all),
    ask: (...all) => bound.ask(...all),
    perform: (...all) => bound.perform(...all),
    read: (query) => bound.read(query),
    extensions: (point) => bound.extensions(point),
    withToken: (token) => bound.withToken(token),
    inDatacenter: (datacenter) => bound.inDatacenter(datacenter),
  };
  const result = await registry.procedure(name).run(context, create(input, given));
  return create(output, result as MessageInitShape<O>);
}
