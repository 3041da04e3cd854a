import {
  create,
  type DescMessage,
  fromBinary,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from '@bufbuild/protobuf';
import { ForwardedCommandSchema } from '../../gen/praetor/cluster/v1/forward_pb.js';
import type { Clock } from '../lib/clock.js';
import type { Backend } from '../storage/backend.js';
import type { State } from '../storage/state.js';
import { Storage } from '../storage/storage.js';
import type { Call, Consistency } from './access.js';
import type { Command } from './contracts.js';
import type { Footprint } from './footprint.js';
import type { Registry } from './registry.js';
import { refuseAsync } from './synchronous.js';
import { DraftTransaction } from './transaction.js';
import { StateView, viewerOf } from './view.js';

type Origin = Pick<Call, 'caller' | 'namespace'>;

/** Runs commands and queries. Every door goes through this. */
export class Platform {
  readonly storage: Storage;

  constructor(
    readonly registry: Registry,
    backend: Backend,
    readonly clock: Clock,
  ) {
    this.storage = new Storage(backend, registry.layouts);
  }

  open(): Promise<void> {
    return this.storage.open((forwarded) => this.#serve(forwarded));
  }

  /** Runs a command on the leader, and resolves once its changes are durable and visible on this server. */
  async run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    init: MessageInitShape<I>,
    origin: Origin,
  ): Promise<MessageShape<O>> {
    // An unlisted command would work on a leader, and fail only once there are followers.
    const { name } = this.registry.command(command.name);
    const input = create(command.input, init);
    const { backend } = this.storage;
    if (backend.standing().leading) return await this.#lead(command, input, origin);
    const { caller, namespace } = origin;
    const forwarded = create(ForwardedCommandSchema, {
      name,
      input: toBinary(command.input, input),
      namespace,
      ...caller,
    });
    return fromBinary(command.output, await backend.forward(toBinary(ForwardedCommandSchema, forwarded)));
  }

  /** What to wait for before reading with this consistency. Most often, nothing. */
  barrier(consistency: Consistency): Promise<void> | undefined {
    const { backend } = this.storage;
    if (consistency === 'stale' || (consistency === 'default' && backend.standing().leading)) return undefined;
    return backend.barrier();
  }

  /** A view of the committed state. It must not be kept past the current turn of the event loop. */
  view(origin: Origin, footprint?: Footprint): StateView {
    const ground = { registry: this.registry, state: this.storage.store.state, footprint };
    return new StateView(ground, viewerOf(origin, ground));
  }

  /** A view of an earlier state, with the permissions that the caller has now. */
  viewOf(state: State, origin: Origin): StateView {
    return new StateView({ registry: this.registry, state }, this.view(origin).viewer);
  }

  /** Runs a query once the state is as fresh as the call asks. */
  async read<T>(query: (view: StateView) => T, call: Call, footprint?: Footprint): Promise<T> {
    await this.barrier(call.consistency);
    return query(this.view(call, footprint));
  }

  #lead<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageShape<I>,
    origin: Origin,
  ): Promise<MessageShape<O>> {
    return this.storage.submit((draft) => {
      const ground = { registry: this.registry, state: draft.state, draft, clock: this.clock };
      const output = command.run(new DraftTransaction(ground, viewerOf(origin, ground)), input);
      return create(command.output, refuseAsync(output, 'a command'));
    });
  }

  async #serve(bytes: Uint8Array): Promise<Uint8Array> {
    const { name, input, token, system, namespace } = fromBinary(ForwardedCommandSchema, bytes);
    const command = this.registry.command(name);
    const output = await this.#lead(command, fromBinary(command.input, input), {
      caller: { token, system },
      namespace,
    });
    return toBinary(command.output, output);
  }
}
