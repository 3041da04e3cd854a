// ?stream: server-sent events with a snapshot, and then what changes.

import { PassThrough, pipeline, type Readable } from 'node:stream';
import { atOnce } from '../../lib/async/steps.js';
import { hasCode, invalid } from '../../lib/errors.js';
import { stringifyJson } from '../../lib/json/exact.js';
import { itemsOf } from '../../lib/json/list.js';
import { type Logger, reportable } from '../../lib/telemetry/logger.js';
import type { Call } from '../../resource/access.js';
import type { View } from '../../resource/contracts.js';
import type { Platform } from '../../resource/platform.js';
import { callerKey, type QueryRequest } from '../../resource/queries/request.js';
import { watchResources } from '../../resource/service/watch.js';
import { header } from '../common-params.js';
import type { Endpoint, Exchange } from '../exchange.js';
import { encode } from '../response.js';
import type { ListStream, ResourceStream } from '../route.js';
import { queryRouteOf, questionKey } from './query-endpoint.js';

const HEARTBEAT_MS = 15_000;
const CHUNK_LENGTH = 64 * 1024;
/** The ID of an event that is not the last of its change. A client that resumes from it gets a new snapshot. */
const PARTIAL = 'partial';
const HEADERS = { 'Content-Type': 'text/event-stream', 'Cache-Control': 'no-store', 'X-Accel-Buffering': 'no' };

/** The items of an answer in JSON, by their keys. */
type Items = ReadonlyMap<string, string>;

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
    const { call, params, request, match } = exchange;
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
    const lastId = header(request.headers, 'last-event-id');
    // If the caller's permissions have changed, its copy may differ from what it may see now, so it cannot resume.
    const mayResume =
      /^[1-9]\d{0,15}$/.test(lastId) && Number(lastId) >= this.platform.queries.current(this.#access(call)).accessIndex;
    const after = mayResume ? Number(lastId) : undefined;
    const events =
      'type' in spec
        ? this.#resources(describe as () => ResourceStream, call, after, signal)
        : this.#answer(spec, exchange, after, signal);
    exchange.sendRead(encode({ headers: HEADERS, stream: withHeartbeat(this.#explained(events)) }, false));
  }

  /** A query that reads only the caller's token. Its access index shows when the permissions change. */
  #access(call: Call): QueryRequest<Items> {
    const evaluate: QueryRequest<Items>['evaluate'] = (readSet) => {
      this.platform.view(call, readSet);
      return new Map();
    };
    return { key: `a${callerKey(call)}`, ignoresStatus: true, sizeOf, evaluate };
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
    for await (const event of watchResources(this.platform, type, { prefix, afterIndex, matches, signal }, call)) {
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
  #answer(
    { keyOf }: ListStream,
    exchange: Exchange,
    after: number | undefined,
    signal: AbortSignal,
  ): AsyncGenerator<string> {
    const { platform } = this;
    const { store } = platform.storage;
    const { queries } = platform;
    const route = queryRouteOf(exchange);
    const itemsIn = (view: View): Items => {
      const reply = route.query(view, exchange.params);
      const { list } = reply.steps ? atOnce(reply.steps) : reply;
      return new Map((list ? itemsOf(list) : []).map((item) => [keyOf(item), stringifyJson(item)]));
    };
    const question: QueryRequest<Items> = {
      key: `s${questionKey(exchange)}`,
      sizeOf,
      ignoresStatus: route.ignoresStatus === true,
      evaluate: (readSet) => itemsIn(platform.view(exchange.call, readSet)),
    };
    const first = queries.current(question);
    const isCurrent = after !== undefined && first.index <= after && after <= store.state.index;
    const then = isCurrent || after === undefined ? undefined : store.stateAt(after);
    let sent = isCurrent ? first.value : then && itemsIn(platform.viewOf(then, exchange.call));
    return (async function* (): AsyncGenerator<string> {
      while (!signal.aborted) {
        const [{ value, index }, id] = [queries.current(question), store.state.index];
        const text = sent ? changesBetween(sent, value, id) : eventText('snapshot', `[${[...value.values()]}]`, id);
        sent = value;
        if (text) yield text;
        if (queries.current(question).value === value) await queries.next(question, { index, signal });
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

function sizeOf(items: Items): number {
  return [...items.values()].reduce((sum, item) => sum + item.length, 0);
}

function changesBetween(before: Items, after: Items, id: number): string {
  const changes = [
    ...[...before].filter(([key]) => !after.has(key)).map(([, item]) => ['delete', item] as const),
    ...[...after].filter(([key, item]) => before.get(key) !== item).map(([, item]) => ['upsert', item] as const),
  ];
  return changes
    .map(([name, item], position) => eventText(name, item, position === changes.length - 1 ? id : PARTIAL))
    .join('');
}

function eventText(name: string, data: string, id: number | string | undefined): string {
  return `event: ${name}\ndata: ${data}\n${id === undefined ? '' : `id: ${id}\n`}\n`;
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
