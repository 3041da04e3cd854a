import type { DescMessage } from '@bufbuild/protobuf';
import { ResourceSchema } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import type { JsonObject } from '../lib/json/exact.js';
import { VERSION } from '../lib/process/package.js';
import type { ResourceType } from '../resource/contracts.js';
import { schemaOf } from '../resource/schemas.js';
import { commentsOf } from '../resource/service/types.js';
import { referenceTo } from './json-schema.js';
import { type Param, param } from './params.js';
import { defineRoute, methodOf, type Route } from './route.js';

const TEXT = { type: 'string' };
const SWITCH = { type: 'boolean' };
const ANY_TYPE = '/api/:group/:groupVersion/:kind';
const SCHEMAS = new Map<Param<unknown>, JsonObject>([
  [param.flag, { ...SWITCH, const: true }],
  [param.boolean, SWITCH],
  [param.strings, { type: 'array', items: TEXT }],
  [param.uint64, { type: 'integer', minimum: 0 }],
]);
const COMMON = {
  dc: 'The datacenter that is to answer',
  ns: 'The namespace',
  index: 'Wait until X-Consul-Index is above this',
  wait: 'For at most this long, such as 30s',
  stale: 'Let any server answer',
  consistent: 'Have the leader confirm that it leads',
  cached: 'Let a client agent answer from its own copy',
  stream: 'Answer with server-sent events: a snapshot, and then the changes',
};
const FAILURE = { description: 'A failure, with its reason', content: { 'text/plain': { schema: TEXT } } };

/** Serves the OpenAPI description of these routes. The /api routes are repeated for each type, with its schema. */
export function openApiRoute(routes: readonly Route[], types: () => readonly ResourceType[]): Route {
  const own: Route = defineRoute({
    method: 'GET',
    path: '/openapi.json',
    summary: 'This table and the registered types, in OpenAPI 3.1',
    handle: async (request) => ({ json: await request.read(() => describe([...routes, own], types())) }),
  });
  return own;
}

function describe(routes: readonly Route[], types: readonly ResourceType[]): JsonObject {
  const schemas = new Map<string, JsonObject>();
  const paths: Record<string, Record<string, JsonObject>> = {};
  const add = (route: Route, path: string, tag: string, resource?: JsonObject): void => {
    const template = path.replace(/[:*](\w+)/g, '{$1}');
    paths[template] = { ...paths[template], [methodOf(route).toLowerCase()]: operationOf(route, path, tag, resource) };
  };
  for (const route of routes) add(route, route.path, /^\/(?:v1\/)?(\w+)/.exec(route.path)?.[1] ?? 'other');
  for (const type of types) {
    const envelope = referenceTo(ResourceSchema, schemas);
    const comments = commentsOf(type);
    const data = (schema: DescMessage): JsonObject => ({ data: referenceTo(schema, schemas, comments) });
    const status = type.status && {
      type: 'object',
      additionalProperties: { type: 'object', properties: data(type.status) },
    };
    const resource = { allOf: [envelope, { type: 'object', properties: { ...data(schemaOf(type)), status } }] };
    for (const route of routes.filter(({ path }) => path.startsWith(ANY_TYPE)))
      add(route, route.path.replace(ANY_TYPE, `/api/${type.id.toLowerCase().replaceAll('.', '/')}`), type.id, resource);
  }
  const parameters = Object.entries(COMMON).map(([name, description]) => {
    const schema = ['dc', 'ns', 'index', 'wait'].includes(name) ? TEXT : SCHEMAS.get(param.flag);
    return [name, { name, in: 'query', description, schema }];
  });
  return {
    openapi: '3.1.0',
    info: { title: 'Praetor', version: VERSION, description: "The bodies of /v1 are those of Consul's API." },
    paths,
    components: {
      schemas: Object.fromEntries(schemas),
      parameters: Object.fromEntries(parameters),
      securitySchemes: { token: { type: 'apiKey', in: 'header', name: 'X-Consul-Token' } },
    },
    security: [{ token: [] }, {}],
  };
}

function operationOf(route: Route, path: string, tag: string, resource: JsonObject | undefined): JsonObject {
  const method = methodOf(route);
  const own = Object.entries(route.params ?? {});
  const isRead = method === 'GET' && route.datacenter !== 'local';
  const common = {
    dc: route.datacenter !== 'local',
    ns: true,
    index: 'query' in route,
    wait: 'query' in route,
    stale: isRead,
    consistent: isRead,
    cached: route.cached,
    stream: route.stream,
  };
  const isList = resource && !path.includes('*');
  const answer = isList
    ? { type: 'object', properties: { resources: { type: 'array', items: resource }, nextPageToken: TEXT } }
    : resource;
  const content = {
    [resource || !/^\/ui/.test(path) ? 'application/json' : 'text/html']: { schema: answer ?? {} },
    ...(route.stream && { 'text/event-stream': { schema: TEXT } }),
  };
  return {
    operationId:
      `${method} ${path}`.toLowerCase().replace(/\W+/g, '_').replace(/_$/, '') + (path.endsWith('/') ? '_' : ''),
    summary: route.summary,
    tags: [tag],
    parameters: [
      ...[...path.matchAll(/([:*])(\w+)/g)].map(([, mark, name]) => ({
        name,
        in: 'path',
        required: true,
        schema: TEXT,
        description: mark === '*' ? 'It may hold slashes' : undefined,
      })),
      ...own.map(([name, parse]) => ({ name, in: 'query', schema: SCHEMAS.get(parse) ?? TEXT })),
      ...Object.entries(common).flatMap(([name, applies]) =>
        applies && !own.some(([taken]) => taken === name) ? { $ref: `#/components/parameters/${name}` } : [],
      ),
    ],
    requestBody: method === 'GET' || method === 'DELETE' ? undefined : { content: bodyOf(method, resource) },
    responses: { '2XX': { description: 'Success', content }, default: FAILURE },
  };
}

function bodyOf(method: string, resource: JsonObject | undefined): JsonObject {
  if (!resource) return { '*/*': { schema: {} } };
  if (method === 'PATCH') return { 'application/merge-patch+json': { schema: { type: 'object' } } };
  return { 'application/json': { schema: method === 'PUT' ? resource : {} } };
}
