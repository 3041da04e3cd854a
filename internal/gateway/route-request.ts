import { create, type DescMessage, type MessageInitShape, type MessageShape } from '@bufbuild/protobuf';
import { type Subscribe, until } from '../lib/async/listeners.js';
import { orInvalid } from '../lib/errors.js';
import { parseJson } from '../lib/json/exact.js';
import type { Shape } from '../lib/json/shape.js';
import { peerOf } from '../lib/net/address.js';
import { decodeText } from '../lib/text/decode.js';
import { withDeadline } from '../lib/time/clock.js';
import { type Call, SYSTEM } from '../resource/access.js';
import type { Answer } from '../resource/answers.js';
import type { Command, Query, View } from '../resource/contracts.js';
import type { ExtensionPoint } from '../resource/extension.js';
import { demandPermission } from '../resource/gate.js';
import { DEFAULT } from '../resource/naming.js';
import { ReadSet } from '../resource/read-set.js';
import type { Procedure } from '../resource/servers.js';
import type { Backing, Entrance, Routed } from './backing.js';
import { header, otherDatacenter, parseBlocking, parseWait, type QueryTimes } from './common-params.js';
import { lifetimeOf } from './lifetime.js';
import type { HttpRequest } from './messages.js';
import { ACCESS_INDEX_HEADER, cacheHeaders, filteredHeader } from './queries.js';
import type { Guard, HandlerRoute, RouteRequest } from './route.js';

/** What all the requests of one gateway share. */
export interface Surroundings {
  readonly backing: Backing;
  readonly authorizerOf: Backing['authorizerOf'];
  readonly datacenter: string;
  readonly primaryDatacenter: string;
  readonly queryTimes: QueryTimes;
  readonly draining: AbortSignal;
  readonly isAudited: boolean;
  entranceOf(request: HttpRequest): Entrance;
}

/** What a handler route works with. */
export class HandledRequest implements RouteRequest {
  /** Set once the handler has read the state, since its answer then reports on the leader. */
  hasRead = false;
  #isFiltered = false;
  #wasCached = false;
  #indexes: string[] = [];
  #lifetime: AbortController | undefined;

  constructor(
    private readonly surroundings: Surroundings,
    private readonly routed: Routed,
    readonly body: Uint8Array,
    readonly charge: RouteRequest['charge'],
  ) {}

  get call(): Call {
    return this.routed.call;
  }

  get stale(): boolean {
    return this.call.consistency === 'stale';
  }

  get entrance(): Entrance {
    return this.surroundings.entranceOf(this.routed.request);
  }

  get localAddress(): string {
    return peerOf({ remoteAddress: this.routed.request.socket.localAddress });
  }

  get signal(): AbortSignal {
    this.#lifetime ??= lifetimeOf(this.routed.response, this.surroundings.draining);
    return this.#lifetime.signal;
  }

  header(name: string): string {
    return header(this.routed.request.headers, name.toLowerCase());
  }

  json<T>(shape: Shape<T>): T {
    return orInvalid('Request decode failed', () => shape(parseJson(decodeText(this.body), 'body'), 'body'));
  }

  audit(facts: Parameters<RouteRequest['audit']>[0]): void {
    Object.assign(this.routed.exchange, facts);
  }

  inDatacenter(name: string | undefined): Pick<RouteRequest, 'run'> {
    const other = otherDatacenter(name, this.surroundings.datacenter);
    const call = other ? { ...this.call, datacenter: other } : this.call;
    return { run: (command, input) => this.#run(command, input, call) };
  }

  get primary(): RouteRequest['primary'] {
    const { backing, datacenter, primaryDatacenter } = this.surroundings;
    if (datacenter === primaryDatacenter) return undefined;
    return {
      run: async (command, input) => {
        const output = await this.inDatacenter(primaryDatacenter).run(command, input);
        await backing.awaitCopies();
        return output;
      },
    };
  }

  perform<I extends DescMessage, O extends DescMessage>(
    procedure: Procedure<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>> {
    return this.surroundings.backing.perform(procedure, input, this.call);
  }

  run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>> {
    return this.#run(command, input, this.call);
  }

  #run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
    call: Call,
  ): Promise<MessageShape<O>> {
    const { backing, isAudited } = this.surroundings;
    if (isAudited && command.subjectsOf) this.audit({ subjects: command.subjectsOf(create(command.input, input)) });
    return backing.run(command, input, call);
  }

  async ask<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>> {
    return this.#noted(await this.surroundings.backing.ask(query, input, this.call));
  }

  async follow<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>> {
    const { backing, queryTimes } = this.surroundings;
    const { index, accessIndex } = parseBlocking(this.routed.target.query, queryTimes) ?? {};
    let answer = await backing.ask(query, input, this.call);
    if (index && answer.index <= index && (accessIndex ?? answer.accessIndex) === answer.accessIndex)
      answer = await this.withinWait((signal) => backing.ask(query, input, this.call, { index, signal }));
    this.#indexes = ['X-Consul-Index', String(answer.index)];
    if (answer.accessIndex) this.#indexes.push(ACCESS_INDEX_HEADER, String(answer.accessIndex));
    return this.#noted(answer);
  }

  withinWait<T>(job: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return withDeadline(parseWait(this.routed.target.query, this.surroundings.queryTimes), this.signal, job);
  }

  #noted<T>({ value, filtered, reuses }: Answer<T>): T {
    this.hasRead = true;
    this.#isFiltered ||= filtered;
    this.#wasCached = reuses > 0;
    return value;
  }

  async read<T>(query: (view: View) => T): Promise<T> {
    const readSet = new ReadSet();
    const result = await this.surroundings.backing.read(query, this.call, readSet);
    this.hasRead = true;
    this.#isFiltered ||= readSet.filtered;
    return result;
  }

  extensions<T>(point: ExtensionPoint<T>): readonly T[] {
    return this.surroundings.backing.extensions(point);
  }

  async guard(token = this.call.caller.token): Promise<Guard> {
    const authorizer = await this.surroundings.authorizerOf({ ...this.call, caller: { token, system: false } });
    return {
      namespace: this.call.namespace || authorizer?.namespace || DEFAULT,
      demand: (permission) => demandPermission(authorizer, permission),
      readable: (items, permissionFor) => {
        const kept = items.filter((item) => authorizer?.allows(permissionFor(item)) ?? true);
        this.#isFiltered ||= kept.length < items.length;
        return kept;
      },
    };
  }

  get system(): RouteRequest['system'] {
    const [{ backing }, call] = [this.surroundings, { ...this.call, caller: SYSTEM }];
    return {
      run: (command, input) => backing.run(command, input, call),
      read: (query) => backing.read(query, call, new ReadSet()),
    };
  }

  blockUntil(holds: () => boolean, changes: Subscribe<unknown>): Promise<void> {
    return this.withinWait((signal) => until(holds, changes, signal));
  }

  replyHeaders({ cached }: HandlerRoute): readonly string[] {
    const showsCache = cached && this.routed.target.query.has('cached');
    return [
      ...this.#indexes,
      ...filteredHeader(this.#isFiltered, this.call),
      ...(showsCache ? cacheHeaders(this.#wasCached) : []),
    ];
  }
}
