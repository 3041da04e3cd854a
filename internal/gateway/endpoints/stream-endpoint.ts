// ?stream: server-sent events with a snapshot, and then what changes.

import { PassThrough, pipeline, type Readable } from 'node:stream';
import { type Steps, soonOrInTurns } from '../../lib/async/steps.js';
import { hasCode, invalid } from '../../lib/errors.js';
import { stringifyJson } from '../../lib/json/exact.js';
import { type Logger, reportable } from '../../lib/telemetry/logger.js';
import type { Call } from '../../resource/access.js';
import type { View } from '../../resource/contracts.js';
import type { Platform } from '../../resource/platform.js';
import { type Answer, callerKey, type QueryRequest, shareOf } from '../../resource/queries/request.js';
import type { ReadSet } from '../../resource/read-set.js';
import { watchResources } from '../../resource/service/watch.js';
import { header } from '../common-params.js';
import type { Endpoint, Exchange } from '../exchange.js';
import { encode } from '../response.js';
import type { ListStream, ResourceStream } from '../route.js';
import { queryRouteOf, questionKey } from './query-endpoint.js';
import {
  CHUNK_LENGTH,
  describingChanges,
  describingSnapshot,
  eventText,
  firstEventOf,
  type Listing,
  listingOf,
  sizeOf,
} from './stream-events.js';

const HEARTBEAT_MS = 15_000;
const HEADERS = { 'Content-Type': 'text/event-stream', 'Cache-Control': 'no-store', 'X-Accel-Buffering': 'no' };

export class StreamEndpoint implements Endpoint {
  constructor(
    private readonly platform: Platform,
    private readonly log: Logger,
  ) {}

  estimateCost({ target }: Exchange): 'parked' {
    if (target.query.has('index')) throw invalid('?stream resumes by the header Last-Event-ID, and takes no ?index');
    return 'parked';
  }

  async serve(exchange: Exchange): Promise<void> {
    const lastId = header(exchange.request.headers, 'last-event-id');
    // A stream that resumes waits for changes, as those do that are open already.
    const ofLeader = lastId ? undefined : await exchange.askLeader?.();
    if (ofLeader && !ofLeader.stream) return exchange.send(ofLeader, [...exchange.gateway.operatorHeaders]);
    const events = ofLeader?.stream
      ? this.#afterSnapshot(ofLeader.stream, exchange)
      : await this.#events(exchange, lastId);
    exchange.sendRead(encode({ headers: HEADERS, stream: withHeartbeat(this.#explained(events)) }, false));
  }

  /** Only the snapshot comes from the leader. The stream then resumes here, so that it does not end with the leader. */
  async *#afterSnapshot(ofLeader: AsyncIterable<Uint8Array>, exchange: Exchange): AsyncGenerator<string> {
    const id = yield* firstEventOf(ofLeader);
    if (id) yield* await this.#events(exchange, id);
  }

  async #events(exchange: Exchange, lastId: string): Promise<AsyncGenerator<string>> {
    const { call, params, match } = exchange;
    const route = match?.operation.route;
    const signal = exchange.lifetime();
    await this.platform.ready(call, call.consistency);
    const describe = (): ResourceStream | ListStream => {
      const view = this.platform.view(call);
      if (route && 'requires' in route && route.requires) view.demand({ namespace: '', name: '', ...route.requires });
      const spec = route?.stream?.(view, params) as ResourceStream | ListStream;
      if ('type' in spec) view.authorizeList(spec.type, { prefix: spec.prefix });
      return spec;
    };
    const spec = describe();
    // If the caller's permissions have changed, its copy may differ from what it may see now, so it cannot resume.
    const resumable = (): number | undefined =>
      /^[1-9]\d{0,15}$/.test(lastId) && Number(lastId) >= this.platform.queries.current(this.#access(call)).accessIndex
        ? Number(lastId)
        : undefined;
    return 'type' in spec
      ? this.#resources(describe as () => ResourceStream, call, resumable(), signal)
      : await this.#answer(spec, exchange, resumable, signal);
  }

  /** A query that reads only the caller's token. Its access index shows when the permissions change. */
  #access(call: Call): QueryRequest<undefined> {
    const evaluate = (readSet: ReadSet): undefined => void this.platform.view(call, readSet);
    return { key: `a${callerKey(call)}`, ignoresStatus: true, sizeOf: () => 0, evaluate };
  }

  /** It starts again, with a snapshot, whenever the caller's permissions change. */
  async *#resources(
    describe: () => ResourceStream,
    call: Call,
    after: number | undefined,
    signal: AbortSignal,
  ): AsyncGenerator<string> {
    for (let from = after; !signal.aborted; from = undefined) {
      const round = new AbortController();
      const end = (): void => round.abort();
      signal.addEventListener('abort', end, { signal: round.signal });
      this.platform.queries
        .next(this.#access(call), { index: Number.POSITIVE_INFINITY, signal: round.signal })
        .then(end, end);
      try {
        yield* this.#changes(describe(), call, from, round.signal);
      } finally {
        end();
      }
    }
  }

  async *#changes(
    spec: ResourceStream,
    call: Call,
    after: number | undefined,
    signal: AbortSignal,
  ): AsyncGenerator<string> {
    const { type, prefix, matches, ignoresStatus, snapshotField } = spec;
    const [start, end] = snapshotField ? [`{${JSON.stringify(snapshotField)}:[`, ']}'] : ['[', ']'];
    const afterIndex = after !== undefined && this.platform.storage.store.remembers(after) ? after : undefined;
    let isSnapshot = afterIndex === undefined;
    let [text, comma] = [isSnapshot ? `event: snapshot\ndata: ${start}` : '', ''];
    // The read barrier has been passed. During another one, the history could lose `afterIndex`.
    const current: Call = { ...call, consistency: 'stale' };
    for await (const event of watchResources(this.platform, type, { prefix, afterIndex, matches, signal }, current)) {
      if (event.kind === 'end-of-snapshot') {
        text += `${end}\nid: ${event.resumeIndex}\n\n`;
        isSnapshot = false;
      } else if (isSnapshot) {
        text += comma + stringifyJson(spec.render(event.resource));
        comma = ',';
      } else if (event.kind === 'delete') {
        text += eventText('delete', stringifyJson(spec.renderDeleted(event.resource)), event.resumeIndex);
      } else if (!ignoresStatus || event.resource.modifyIndex === event.resource.version) {
        text += eventText('upsert', stringifyJson(spec.render(event.resource)), event.resumeIndex);
      }
      if (text === '' || (event.resumeIndex === undefined && text.length < CHUNK_LENGTH)) continue;
      yield text;
      text = '';
    }
  }

  // This is not a generator, so that an invalid request throws before the response has begun.
  async #answer(
    spec: ListStream,
    exchange: Exchange,
    resumable: () => number | undefined,
    signal: AbortSignal,
  ): Promise<AsyncGenerator<string>> {
    const { platform } = this;
    const [{ store }, { queries }, { call }] = [platform.storage, platform, exchange];
    const route = queryRouteOf(exchange);
    const listing = (view: View, stateIndex: number): Steps<Listing> =>
      listingOf(route.query(view, exchange.params), spec, stateIndex);
    const question: QueryRequest<Listing> = {
      key: `s${questionKey(exchange)}`,
      sizeOf,
      call,
      ignoresStatus: route.ignoresStatus === true,
      evaluate: (readSet, state) => listing(platform.view(call, readSet, state), state.index),
    };
    /** With the index of a state that has this answer. */
    const present = async (): Promise<[Answer<Listing>, number]> => {
      const quick = queries.tryCurrent(question);
      if (quick) return [quick, store.state.index];
      const long = await queries.answerInSlices(question);
      return [long, long.value.stateIndex];
    };
    const run = <T>(steps: Steps<T>): Promise<T> | T => soonOrInTurns(shareOf(call), steps);

    const [first, firstId] = await present();
    const after = resumable();
    const isCurrent = after !== undefined && first.index <= after && after <= firstId;
    const then = isCurrent || after === undefined ? undefined : await run(store.rewinding(after));
    let sent = isCurrent ? first.value : then && (await run(listing(platform.viewOf(then, call), then.index)));
    return (async function* (): AsyncGenerator<string> {
      while (!signal.aborted) {
        const [{ value, index, accessIndex }, id] = await present();
        const pieces = await run(sent ? describingChanges(sent, value, id) : describingSnapshot(value, id));
        sent = value;
        yield* pieces;
        await queries.next(question, { index, accessIndex, signal });
      }
    })();
  }

  async *#explained(events: AsyncGenerator<string>): AsyncGenerator<string> {
    let last = '\n\n';
    try {
      for await (last of events) yield last;
    } catch (error) {
      // After an aborted watch the stream ends normally, and the client reconnects. In the middle of a snapshot the
      // connection is cut instead.
      if (!hasCode(error, 'aborted') && last.endsWith('\n\n'))
        yield eventText('error', JSON.stringify(reportable(error, this.log).message), undefined);
    }
  }
}

/** A periodic comment keeps proxies from closing an idle stream, and detects a client that has gone. */
function withHeartbeat(events: AsyncIterable<string>): Readable {
  const stream = new PassThrough();
  let isBetweenEvents = true;
  const timer = setInterval(
    () => isBetweenEvents && stream.writable && !stream.writableNeedDrain && stream.write(':\n'),
    HEARTBEAT_MS,
  );
  async function* noted(): AsyncGenerator<string> {
    for await (const text of events) {
      isBetweenEvents = text.endsWith('\n\n');
      yield text;
    }
  }
  pipeline(noted, stream, () => clearInterval(timer));
  return stream;
}
