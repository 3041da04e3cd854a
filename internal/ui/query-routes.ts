// Blocking queries that only the console needs. They are no part of the API, and may change in any release.

import { decodeTime } from 'ulid';
import { Condition_State } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { listReply } from '../gateway/list-reply.js';
import type { Reply } from '../gateway/reply.js';
import { defineQueryRoute, type Route } from '../gateway/route.js';
import type { Steps } from '../lib/async/steps.js';
import { PraetorError, quote } from '../lib/errors.js';
import { type Json, withoutEmpty } from '../lib/json/exact.js';
import { jsonList } from '../lib/json/list.js';
import { encodeBase64 } from '../lib/text/base64.js';
import { nodeKey, Service } from '../modules/catalog/index.js';
import { Event } from '../modules/event/index.js';
import { Entry } from '../modules/kv/index.js';
import { Session } from '../modules/session/index.js';
import type { ResourceType, View } from '../resource/contracts.js';
import { isDeleting } from '../resource/finalizers.js';
import type { Resource } from '../storage/resource.js';

export const consoleQueryRoutes: Route[] = [
  defineQueryRoute({
    path: '/v1/internal/ui/resources/:type',
    summary: "For the console: a type's resources, without their data",
    query(view, params) {
      const type = view.types().find(({ id }) => id.toLowerCase() === params.type.toLowerCase());
      if (!type) throw new PraetorError('not_found', `there is no type ${quote(params.type)}`);
      view.authorizeList(type, {});
      return { steps: summariesOf(view, type) };
    },
  }),
  defineQueryRoute({
    path: '/v1/internal/ui/events',
    summary: "For the console: the datacenter's latest events, with their times",
    query: (view) => ({
      json: view
        .list(Event)
        .toSorted((a, b) => b.createIndex - a.createIndex)
        .map(({ id, data }) => ({
          ID: id.name,
          Name: data.name,
          Payload: encodeBase64(data.payload),
          Filters: withoutEmpty({ node: data.nodeFilter, service: data.serviceFilter, tag: data.tagFilter }),
          Time: new Date(decodeTime(id.uid)).toISOString(),
        })),
    }),
  }),
  defineQueryRoute({
    path: '/v1/internal/ui/sessions/*node',
    summary: "For the console: a node's sessions in all namespaces, with the keys that they lock",
    rateLimitClass: 'kv',
    query: (view, { node }) =>
      listReply(view, Session, { namespace: '*', match: { index: 'node', value: nodeKey(node) } }, ({ id, data }) => ({
        ID: id.name,
        Namespace: id.namespace,
        Name: data.name,
        TTL: data.ttl,
        Behavior: data.behavior,
        Locks: view
          .list(Entry, { namespace: id.namespace, match: { index: 'session', value: id.name } })
          .map((key) => key.id.name),
      })),
  }),
  defineQueryRoute({
    path: '/v1/internal/ui/upstreams/*name',
    summary: 'For the console: the upstreams that proxies declare from a service, and to it',
    ignoresStatus: true,
    query: (view, { name }) => ({ steps: upstreamsOf(view, name) }),
  }),
];

function* summariesOf(view: View, type: ResourceType): Steps<Reply> {
  const resources: Resource[] = [];
  yield* view.scan(type, {}, (resource) => resources.push(resource));
  return { list: jsonList(resources, summaryOf) };
}

function summaryOf(resource: Resource): Json {
  const { id, labels, owner, status, generation } = resource;
  const conditions = Object.values(status).flatMap(({ conditions, observedGeneration }) =>
    conditions.map(({ type, state, message }) => ({
      type,
      state: `STATE_${Condition_State[state]}`,
      message,
      isOutdated: observedGeneration !== generation,
    })),
  );
  return withoutEmpty({
    name: id.name,
    labels,
    conditions,
    owner: owner && { type: owner.type, namespace: owner.namespace, name: owner.name },
    isDeleting: isDeleting(resource),
  });
}

function* upstreamsOf(view: View, service: string): Steps<Reply> {
  const own = `${view.namespace}/${service.toLowerCase()}`;
  const links = new Map<string, Json>();
  const match = { index: 'kind', value: 'connect-proxy' } as const;
  yield* view.scan(Service, { namespace: '*', match }, ({ id, data: { proxy } }) => {
    for (const { destinationType, destinationNamespace, destinationName, datacenter } of proxy?.upstreams ?? []) {
      const link = {
        SourceNS: id.namespace,
        SourceName: proxy?.destinationServiceName.toLowerCase(),
        DestinationNS: destinationNamespace || id.namespace,
        DestinationName: destinationName.toLowerCase(),
        Datacenter: datacenter,
      };
      const ends = [`${link.SourceNS}/${link.SourceName}`, `${link.DestinationNS}/${link.DestinationName}`];
      if (destinationType !== 'prepared_query' && ends.includes(own)) links.set(JSON.stringify(link), link);
    }
  });
  return { json: [...links.values()] };
}
