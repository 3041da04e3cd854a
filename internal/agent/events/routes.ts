import { otherDatacenter } from '../../gateway/common-params.js';
import { type CoreRequest, defineCoreRoute, type Guard } from '../../gateway/core-route.js';
import { param } from '../../gateway/params.js';
import type { Route } from '../../gateway/route.js';
import { until } from '../../lib/async/listeners.js';
import type { Json } from '../../lib/json/exact.js';
import { encodeBase64 } from '../../lib/text/base64.js';
import { compilePattern, type Pattern } from '../../lib/text/regexp.js';
import { withDeadline } from '../../lib/time/clock.js';
import { required } from '../../modules/catalog/index.js';
import { fireEvent } from '../../modules/event/index.js';
import { indexOfEvent } from './event-index.js';
import type { Inbox, ReceivedEvent } from './inbox.js';

const TIMEOUT_MS = 2000;

const pattern = (text: string | undefined): Pattern | undefined => (text ? compilePattern(text) : undefined);

export function eventRoutes(inbox: Inbox, datacenter: string): Route[] {
  const reaches = (index: number, { signal }: CoreRequest): Promise<void> =>
    withDeadline(TIMEOUT_MS, signal, (deadline) =>
      until(() => (inbox.position ?? 0) >= index, inbox.changes.subscribe, deadline),
    );
  return [
    defineCoreRoute({
      method: 'PUT',
      path: '/v1/event/fire/*name',
      summary: 'Send an event to the agents that its filters match',
      params: { node: param.string, service: param.string, tag: param.string, dc: param.string },
      async handle(request, { name, node, service, tag, dc }) {
        request.chargeRateLimit('write');
        const event = {
          name: required('name', name),
          payload: request.body,
          nodeFilter: node,
          serviceFilter: service,
          tagFilter: tag,
        };
        if (otherDatacenter(dc, datacenter))
          return { json: eventJson((await request.inDatacenter(dc).run(fireEvent, event)) as ReceivedEvent) };
        // Wait until this agent has received the event, so that its sender finds it in the list.
        await reaches(1, request);
        const fired = await request.run(fireEvent, event);
        await reaches(fired.index, request);
        return { json: eventJson(fired as ReceivedEvent) };
      },
    }),
    defineCoreRoute({
      method: 'GET',
      path: '/v1/event/list',
      summary: 'The latest events that this agent has taken. With ?index, it waits for another',
      params: { name: param.string, node: pattern, service: pattern, tag: pattern, index: param.uint64 },
      async handle(request, { name, node, service, tag, index }) {
        const isWanted = ({ data }: ReceivedEvent): boolean =>
          (!name || data.name === name) &&
          (node?.test(data.nodeFilter) ?? true) &&
          (service?.test(data.serviceFilter) ?? true) &&
          (tag?.test(data.tagFilter) ?? true);
        const list = (guard: Guard): ReceivedEvent[] =>
          guard.readable(inbox.events.filter(isWanted), ({ data }) => ({
            kind: 'event',
            namespace: '',
            name: data.name,
            access: 'read',
          }));
        const atFirst = await request.guard();
        if (index) await request.blockUntil(() => indexOf(list(atFirst)) !== index, inbox.changes.subscribe);
        const events = list(index ? await request.guard() : atFirst);
        const headers = {
          'X-Consul-Index': String(indexOf(events)),
          'X-Consul-KnownLeader': 'false',
          'X-Consul-LastContact': '0',
        };
        return { json: events.map(eventJson), headers };
      },
    }),
  ];
}

function indexOf(events: readonly ReceivedEvent[]): bigint {
  const last = events.at(-1);
  return last ? indexOfEvent(last.id) : 1n;
}

function eventJson({ id, data, index }: ReceivedEvent): Json {
  return {
    ID: id,
    Name: data.name,
    Payload: data.payload.length > 0 ? encodeBase64(data.payload) : null,
    NodeFilter: data.nodeFilter,
    ServiceFilter: data.serviceFilter,
    TagFilter: data.tagFilter,
    Version: 1,
    LTime: index,
  };
}
