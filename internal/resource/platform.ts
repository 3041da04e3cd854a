import {
  create,
  type DescMessage,
  type Message,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from '@bufbuild/protobuf';
import { ForwardedCommandSchema } from '../../gen/praetor/cluster/v1/forward_pb.js';
import { mapResult, paced, type Steps, soonOrInTurns, stepsOf } from '../lib/async/steps.js';
import { roughSize } from '../lib/collections/plain-data.js';
import { PraetorError } from '../lib/errors.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import { charged, chargedSteps } from '../lib/telemetry/account.js';
import { encodeBase64 } from '../lib/text/base64.js';
import type { Clock } from '../lib/time/clock.js';
import { type Backend, type Consistency, NotApplied } from '../storage/backend.js';
import type { Draft } from '../storage/draft.js';
import type { State } from '../storage/state.js';
import { Storage } from '../storage/storage.js';
import { commandTimer } from '../telemetry/command-timers.js';
import { Metrics } from '../telemetry/metrics.js';
import type { Series } from '../telemetry/series.js';
import type { Call, Permission } from './access.js';
import { type Authorizer, SYSTEM_CALL } from './access.js';
import { demandPermission } from './access-checker.js';
import type { CallContext } from './call-context.js';
import type { Command, Query } from './contracts.js';
import { authorizers, tokenLoaders } from './extension-points.js';
import { DerivedValues } from './queries/derived-values.js';
import { QueryEngine } from './queries/engine.js';
import { type Answer, callerKey, type QueryRequest, shareOf } from './queries/request.js';
import type { ReadSet } from './read-set.js';
import type { Registry } from './registry.js';
import type { Servers, Wait } from './servers.js';
import { SnapshotCache } from './snapshot-cache.js';
import { refuseAsync } from './synchronous.js';
import { DraftTransaction } from './transaction.js';
import { StateView, viewerOf } from './view.js';

type Origin = Pick<Call, 'caller' | 'namespace' | 'leaderOnly' | 'account'>;

/** A restore is forwarded like a command. It is not one, because it takes too long to run synchronously. */
const RESTORE = '(restore)';
const NO_OUTPUT = new Uint8Array();

export const RESTORE_PERMISSION: Permission = { kind: 'acl', namespace: '', name: '', access: 'write' };

/** Runs commands and queries. Every endpoint goes through this. */
export class Platform implements Omit<Servers, 'perform'> {
  readonly storage: Storage;
  readonly snapshots: SnapshotCache;
  readonly queries: QueryEngine;
  readonly #derived: DerivedValues;
  readonly #timeCommand: (command: string, ms: number) => void;
  readonly #resolveTime: Series;
  readonly #asSystem: Pick<CallContext, 'run'> = { run: (command, input) => this.run(command, input, SYSTEM_CALL) };

  constructor(
    readonly registry: Registry,
    backend: Backend,
    readonly clock: Clock,
    readonly metrics = new Metrics(),
  ) {
    this.#timeCommand = commandTimer(metrics);
    this.#resolveTime = metrics.timer('acl.ResolveToken');
    this.storage = new Storage(backend, registry.layouts, metrics);
    this.snapshots = new SnapshotCache(this.storage.store);
    this.#derived = new DerivedValues(this.storage.store);
    registry.findTypesIn(() => this.view(SYSTEM_CALL));
    this.queries = new QueryEngine(this.storage.store, clock, metrics);
  }

  open(): Promise<void> {
    return this.storage.open((forwarded, receiptId) => this.#serve(forwarded, receiptId));
  }

  /** Runs a command on the leader, and resolves once its changes are durable and visible on this server. */
  async run<I extends DescMessage, O extends DescMessage>(
    given: Command<I, O>,
    init: MessageInitShape<I>,
    origin: Origin,
  ): Promise<MessageShape<O>> {
    // Looking it up catches a command that no module lists. That would work on the leader, and fail only when
    // forwarded.
    const command = this.registry.command(given.name) as unknown as Command<I, O>;
    const { name } = command;
    const input = create(command.input, init);
    if (this.registry.extensions(tokenLoaders).length > 0) await this.ready(origin, 'stale');
    const since = performance.now();
    if (origin.leaderOnly || this.storage.leaderStatus().leading) {
      try {
        return await this.#lead(command, input, origin);
      } catch (error) {
        if (origin.leaderOnly || !(error instanceof NotApplied)) throw error;
      }
    }
    return fromBinary(
      command.output,
      await this.#forward(name, toBinary(command.input, input), origin, since, command.changesNothing),
    );
  }

  async ask<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    init: MessageInitShape<I>,
    call: Call,
    wait?: Wait,
  ): Promise<Answer<MessageShape<O>>> {
    const input = create(query.input, init);
    // The query is looked up by name. The registered definition runs, because it may close over the module's settings.
    const { name, run, steps = run } = this.registry.query(query.name);
    const question: QueryRequest<Message> = {
      key: `n${callerKey(call)}${name} ${encodeBase64(toBinary(query.input, input))}`,
      ignoresStatus: true,
      sizeOf: roughSize,
      call,
      evaluate: (readSet, state) =>
        chargedSteps(call.account, () =>
          mapResult(steps(this.view(call, readSet, state), input), (output) =>
            create(query.output, output as MessageInitShape<O>),
          ),
        ),
    };
    const isTooStale = this.storage.leaderStatus().lastContactMs > (call.maxStaleMs ?? Number.POSITIVE_INFINITY);
    await this.ready(call, isTooStale ? 'default' : call.consistency);
    const { queries } = this;
    const answer = wait
      ? await queries.next(question, wait)
      : (queries.tryCurrent(question) ?? (await queries.answerInSlices(question)));
    return answer as Answer<MessageShape<O>>;
  }

  /** Replaces the whole state, on every server, with that of a snapshot file. */
  async restore(file: Uint8Array, origin: Origin): Promise<void> {
    const since = performance.now();
    // Encoding the file for forwarding copies it, so the leader skips that.
    if (this.storage.leaderStatus().leading) {
      try {
        return await this.#restore(file, origin);
      } catch (error) {
        if (!(error instanceof NotApplied)) throw error;
      }
    }
    await this.#forward(RESTORE, file, origin, since);
  }

  /**
   * What to wait for before a read by this caller with this consistency. Usually undefined, which means that it can run
   * now.
   */
  ready({ caller }: Origin, consistency: Consistency): Promise<void> | undefined {
    const barrier = this.storage.backend.barrier(consistency);
    if (caller.system || this.registry.extensions(tokenLoaders).length === 0) return barrier;
    return barrier ? barrier.then(() => this.#loadToken(caller.token)) : this.#loadToken(caller.token);
  }

  /**
   * A caller's permissions, for checks that are not about a resource. It rejects if the token is invalid, and works
   * without a leader.
   */
  async authorizerOf(call: Call): Promise<Authorizer | undefined> {
    if (this.registry.extensions(authorizers).length === 0) return undefined;
    // With no leader, the last known permissions are used, so that routes which need no leader still work.
    const mayAsk = call.consistency !== 'stale' && this.storage.leaderStatus().leaderKnown;
    if (mayAsk) await this.storage.backend.barrier('default')?.catch(() => {});
    await this.ready(call, 'stale');
    return this.view(call).viewer.checker.authorizer;
  }

  /**
   * The caller's namespace and accessor, from this server's current state. Returns undefined if the token is invalid.
   */
  identify(origin: Origin): { namespace: string; accessor: string; isLocal: boolean } | undefined {
    try {
      const { namespace, checker } = this.view(origin).viewer;
      return {
        namespace: checker.authorizer?.namespace ?? namespace,
        accessor: checker.authorizer?.accessor ?? '',
        isLocal: checker.authorizer?.isLocal === true,
      };
    } catch (error) {
      if (error instanceof PraetorError) return undefined;
      throw error;
    }
  }

  /**
   * A view of the committed state. Unless `state` is a clone, the view must not be used after the current event-loop
   * turn.
   */
  view(origin: Origin, readSet?: ReadSet, state = this.storage.store.state): StateView {
    const source = {
      registry: this.registry,
      state,
      clock: this.clock,
      readSet,
      snapshots: this.snapshots,
      derived: this.#derived,
    };
    return new StateView(source, viewerOf(origin, source, this.#resolveTime));
  }

  /** A view of an earlier state, with the permissions that the caller has now. */
  viewOf(state: State, origin: Origin, readSet?: ReadSet): StateView {
    return new StateView({ registry: this.registry, state, clock: this.clock, readSet }, this.view(origin).viewer);
  }

  /** Runs a query once the state is as fresh as the call asks. */
  async read<T>(query: (view: StateView) => T, call: Call, readSet?: ReadSet): Promise<T> {
    await this.ready(call, call.consistency);
    return charged(call.account, () => query(this.view(call, readSet)));
  }

  /** As `read`, for a query that may be long. It runs on a copy of the state, in turn with other callers' long work. */
  async readInSlices<T>(query: (view: StateView) => Steps<T>, call: Call, readSet?: ReadSet): Promise<T> {
    await this.ready(call, call.consistency);
    const view = this.view(call, readSet, this.storage.store.state.clone());
    const steps = stepsOf(chargedSteps(call.account, () => query(view)));
    return await (call.caller.system ? paced(steps) : soonOrInTurns(shareOf(call), steps));
  }

  #loadToken(token: string): Promise<void> | undefined {
    const view = this.view(SYSTEM_CALL);
    const loads = this.registry.extensions(tokenLoaders).flatMap((load) => load(token, view, this.#asSystem) ?? []);
    return loads.length > 0 ? Promise.all(loads).then(() => {}) : undefined;
  }

  #forward(
    name: string,
    input: Uint8Array,
    { caller, namespace }: Origin,
    since: number,
    changesNothing = false,
  ): Promise<Uint8Array> {
    const forwarded = create(ForwardedCommandSchema, { name, input, namespace, ...caller });
    return this.storage.backend.forward(toBinary(ForwardedCommandSchema, forwarded), since, changesNothing);
  }

  async #lead<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageShape<I>,
    origin: Origin,
    receiptId?: string,
  ): Promise<MessageShape<O>> {
    const run = (draft: Draft): MessageShape<O> | Steps<MessageShape<O>> => {
      // The time is read once, so that the whole transaction sees the same time.
      const now = this.clock.now();
      const source = {
        registry: this.registry,
        state: draft.state,
        draft,
        storage: this.storage,
        clock: { now: () => now },
      };
      const result = command.run(new DraftTransaction(source, viewerOf(origin, source, this.#resolveTime)), input);
      return mapResult<MessageInitShape<O>, MessageShape<O>>(refuseAsync(result, 'a command'), (init) => {
        this.storage.quota.admit(draft, origin.caller.system);
        const output = create(command.output, init);
        if (receiptId) draft.receipt = { id: receiptId, output: toBinary(command.output, output) };
        return output;
      });
    };
    const start = performance.now();
    const output = await this.storage.submit(
      (draft) => chargedSteps(origin.account, () => run(draft)),
      command.changesNothing,
    );
    this.#timeCommand(command.name, performance.now() - start);
    return output;
  }

  async #restore(file: Uint8Array, origin: Origin, receiptId?: string): Promise<void> {
    demandPermission(this.view(origin).viewer.checker.authorizer, RESTORE_PERMISSION);
    await this.storage.restore(file, receiptId ? { id: receiptId, output: NO_OUTPUT } : undefined);
  }

  async #serve(bytes: Uint8Array, receiptId: string | undefined): Promise<Uint8Array> {
    const { name, input, token, system, namespace } = fromBinary(ForwardedCommandSchema, bytes);
    const origin = { caller: { token, system }, namespace };
    if (name === RESTORE) {
      await this.#restore(input, origin, receiptId);
      return NO_OUTPUT;
    }
    const command = this.registry.command(name);
    return toBinary(command.output, await this.#lead(command, fromBinary(command.input, input), origin, receiptId));
  }
}
