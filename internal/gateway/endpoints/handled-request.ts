import { create, type DescMessage, type MessageInitShape, type MessageShape } from '@bufbuild/protobuf';
import { charge } from '../../filters/rate-limit.js';
import type { Origin } from '../../filters/request.js';
import { type Subscribe, until } from '../../lib/async/listeners.js';
import type { Steps } from '../../lib/async/steps.js';
import { orInvalid } from '../../lib/errors.js';
import { parseJson } from '../../lib/json/exact.js';
import type { Shape } from '../../lib/json/shape.js';
import { peerOf } from '../../lib/net/address.js';
import { decodeText } from '../../lib/text/decode.js';
import { withDeadline } from '../../lib/time/clock.js';
import type { RateLimiter } from '../../limits/rate-limiter.js';
import type { Authorizer, Call } from '../../resource/access.js';
import { demandPermission } from '../../resource/access-checker.js';
import { BoundCall, type CallTarget } from '../../resource/bound-call.js';
import type { Procedure } from '../../resource/call-context.js';
import type { Command, Query, View } from '../../resource/contracts.js';
import { DEFAULT } from '../../resource/naming.js';
import type { Answer } from '../../resource/queries/request.js';
import { ReadSet } from '../../resource/read-set.js';
import { ACCESS_INDEX_HEADER, cacheHeaders, filteredHeader } from '../answer-headers.js';
import { header, parseBlocking, parseWait, type QueryTimes } from '../common-params.js';
import type { CoreRequest, Guard } from '../core-route.js';
import type { Exchange } from '../exchange.js';
import type { Encoded } from '../response.js';
import type { HandlerRoute } from '../route.js';

export interface HandlerDependencies extends CallTarget {
  readonly queryTimes: QueryTimes;
  readonly rates: RateLimiter | undefined;
  readonly isAudited: boolean;
  /** A caller's permissions, for checks that are not about a resource. It rejects if the token is invalid. */
  authorizerOf(call: Call): Promise<Authorizer | undefined>;
}

/** Ends a handler whose request the leader has answered. */
const ANSWERED = new Error('the leader has answered this request');

/** The request object that a route's `handle` function gets. */
export class HandledRequest extends BoundCall implements CoreRequest {
  /** Set once the handler has read the state. The answer then gets the headers about the leader. */
  hasRead = false;
  /** If it is set, it is sent in place of whatever the handler returns or throws. */
  leadersAnswer: Encoded | undefined;
  #mayAskLeader: boolean;
  #isFiltered = false;
  #wasCached = false;
  #indexes: string[] = [];
  #signal: AbortSignal | undefined;

  constructor(
    private readonly deps: HandlerDependencies,
    private readonly exchange: Exchange,
    call: Call = exchange.call,
  ) {
    super(deps, call);
    this.#mayAskLeader = call === exchange.call && exchange.method === 'GET';
  }

  get body(): Uint8Array {
    return this.exchange.body;
  }

  get stale(): boolean {
    return this.call.consistency === 'stale';
  }

  get origin(): Origin {
    return this.exchange.origin;
  }

  get localAddress(): string {
    return peerOf({ remoteAddress: this.exchange.request.socket.localAddress });
  }

  get signal(): AbortSignal {
    this.#signal ??= this.exchange.lifetime();
    return this.#signal;
  }

  header(name: string): string {
    return header(this.exchange.request.headers, name.toLowerCase());
  }

  json<T>(shape: Shape<T>): T {
    return orInvalid('Request decode failed', () => shape(parseJson(decodeText(this.body), 'body'), 'body'));
  }

  audit({ subjects, wasDenied }: Parameters<CoreRequest['audit']>[0]): void {
    const { exchange } = this;
    if (subjects) exchange.subjects = [...(exchange.subjects ?? []), ...subjects];
    if (wasDenied) exchange.wasDenied = true;
  }

  chargeRateLimit(access: 'read' | 'write', rateLimitClass?: string): void {
    this.#mayAskLeader = this.call === this.exchange.call && access === 'read';
    if (this.deps.rates) charge(this.deps.rates, this.exchange, rateLimitClass, access === 'write');
  }

  override inDatacenter(name: string | undefined): HandledRequest {
    return name ? this.withCall({ ...this.call, datacenter: name }) : this;
  }

  /** A derived context adds to the same line of the audit log. */
  protected override withCall(call: Call): HandledRequest {
    return new HandledRequest(this.deps, this.exchange, call);
  }

  override run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>> {
    this.exchange.askLeader = undefined;
    if (this.deps.isAudited && command.auditSubjects)
      this.audit({ subjects: command.auditSubjects(create(command.input, input)) });
    return super.run(command, input);
  }

  override perform<I extends DescMessage, O extends DescMessage>(
    procedure: Procedure<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>> {
    this.exchange.askLeader = undefined;
    return super.perform(procedure, input);
  }

  override async ask<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>> {
    return this.#noted(await this.deps.servers.ask(query, input, this.call));
  }

  async askBlocking<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>> {
    const { servers, queryTimes } = this.deps;
    const { index, accessIndex } = parseBlocking(this.exchange.target.query, queryTimes) ?? {};
    let answer = await servers.ask(query, input, this.call);
    if (index && answer.index <= index && (accessIndex ?? answer.accessIndex) === answer.accessIndex)
      answer = await this.withinWait((signal) => servers.ask(query, input, this.call, { index, signal }));
    this.#indexes = ['X-Consul-Index', String(answer.index)];
    if (answer.accessIndex) this.#indexes.push(ACCESS_INDEX_HEADER, String(answer.accessIndex));
    return this.#noted(answer);
  }

  withinWait<T>(task: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return withDeadline(parseWait(this.exchange.target.query, this.deps.queryTimes), this.signal, task);
  }

  #noted<T>({ value, filtered, reuses }: Answer<T>): T {
    this.hasRead = true;
    this.#isFiltered ||= filtered;
    this.#wasCached = reuses > 0;
    return value;
  }

  override read<T>(query: (view: View) => T): Promise<T> {
    return this.#reading((readSet) => super.read(query, readSet));
  }

  readInSlices<T>(query: (view: View) => Steps<T>): Promise<T> {
    return this.#reading((readSet) => this.platform.readInSlices(query, this.call, readSet));
  }

  /** A function cannot be sent to the leader. So if this read would wait for a large batch, the whole request is. */
  async #reading<T>(read: (readSet: ReadSet) => Promise<T>): Promise<T> {
    if (this.#mayAskLeader && this.exchange.askLeader) this.leadersAnswer ??= await this.exchange.askLeader();
    if (this.leadersAnswer) throw ANSWERED;
    const readSet = new ReadSet();
    const result = await read(readSet);
    this.hasRead = true;
    this.#isFiltered ||= readSet.filtered;
    return result;
  }

  async guard(): Promise<Guard> {
    const authorizer = await this.deps.authorizerOf(this.call);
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

  blockUntil(holds: () => boolean, changes: Subscribe<unknown>): Promise<void> {
    return this.withinWait((signal) => until(holds, changes, signal));
  }

  replyHeaders({ cached }: HandlerRoute): readonly string[] {
    const showsCache = cached && this.exchange.target.query.has('cached');
    return [
      ...this.#indexes,
      ...filteredHeader(this.#isFiltered, this.call),
      ...(showsCache ? cacheHeaders(this.#wasCached) : []),
    ];
  }
}
