import { create, type JsonObject, toJson } from '@bufbuild/protobuf';
import * as wire from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid } from '../lib/errors.js';
import type { ResourceType } from '../resource/contracts.js';
import type { Registry } from '../resource/registry.js';
import { compileResourceFilter } from '../resource/service/filter.js';
import { resourceFromJson, resourceToJson } from '../resource/service/json.js';
import { MAX_MESSAGE_BYTES, type ResourceService } from '../resource/service/service.js';
import { idToWire, resourceToWire, schemaOf, typeFromWire, typeToWire } from '../resource/service/wire.js';
import { type CoreRequest, defineCoreRoute } from './core-route.js';
import { param } from './params.js';
import type { Route } from './route.js';

const COLLECTION = '/api/:group/:groupVersion/:kind';
const ITEM = `${COLLECTION}/*name` as const;

interface TypePath {
  readonly group: string;
  readonly groupVersion: string;
  readonly kind: string;
}

/** The resource service as a JSON API, under /api. */
export function apiRoutes(registry: Registry, service: ResourceService): Route[] {
  const typeOf = ({ group, groupVersion, kind }: TypePath): ResourceType =>
    registry.typeInLowerCase(`${group}.${groupVersion}.${kind}`);
  // A type that was just registered, or changed, may not have reached this server yet.
  const caughtUp = (request: CoreRequest, path: TypePath): Promise<void> | undefined =>
    registry.isOfModule(`${path.group}.${path.groupVersion}.${path.kind}`) ? undefined : request.read(() => {});
  const idOf = ({ call }: CoreRequest, path: TypePath & { name: string; uid?: string | undefined }): wire.ID =>
    idToWire({ type: typeOf(path).id, partition: '', namespace: call.namespace, name: path.name, uid: path.uid });
  const show = (resource: wire.Resource | undefined, path: TypePath): JsonObject =>
    resourceToJson(resource, schemaOf(typeOf(path)), registry.descriptors);

  const routes = [
    defineCoreRoute({
      method: 'GET',
      path: '/api',
      summary: 'List the registered types',
      async handle({ call }) {
        const { types } = await service.listTypes(create(wire.ListTypesRequestSchema), call);
        return {
          json: {
            types: types.map((type) => toJson(wire.TypeInfoSchema, { ...type, descriptorSet: new Uint8Array() })),
          },
        };
      },
    }),
    defineCoreRoute({
      method: 'GET',
      path: COLLECTION,
      summary: 'List resources',
      params: { name_prefix: param.string, filter: param.string, page_size: param.uint64, page_token: param.string },
      stream(_, params) {
        const type = typeOf(params);
        return {
          type,
          prefix: params.name_prefix ?? '',
          matches: params.filter ? compileResourceFilter(type, params.filter) : undefined,
          snapshotField: 'resources',
          render: (resource) => show(resourceToWire(resource, type), params),
          renderDeleted: ({ id }) => ({ id: toJson(wire.IDSchema, idToWire(id)) }),
        };
      },
      async handle(given, params) {
        await caughtUp(given, params);
        const { call } = given;
        const request = create(wire.ListRequestSchema, {
          type: typeToWire(typeOf(params).id),
          tenancy: { namespace: call.namespace },
          namePrefix: params.name_prefix,
          filter: params.filter,
          pageSize: Number(params.page_size ?? 0),
          pageToken: params.page_token,
        });
        const { resources, nextPageToken, index } = await service.list(request, call);
        return {
          json: { resources: resources.map((each) => show(each, params)), nextPageToken: nextPageToken || undefined },
          headers: { 'X-Consul-Index': String(index) },
        };
      },
    }),
    defineCoreRoute({
      method: 'GET',
      path: ITEM,
      summary: 'Read a resource, or what it owns',
      params: { uid: param.string, owned: param.flag },
      async handle(request, params) {
        await caughtUp(request, params);
        const { resource } = await service.read(
          create(wire.ReadRequestSchema, { id: idOf(request, params) }),
          request.call,
        );
        if (!params.owned) return { json: show(resource, params) };
        const { resources } = await service.listByOwner(
          create(wire.ListByOwnerRequestSchema, { owner: resource?.id }),
          request.call,
        );
        const jsonOf = (each: wire.Resource): JsonObject =>
          resourceToJson(each, schemaOf(registry.type(typeFromWire(each.id?.type))), registry.descriptors);
        return { json: { resources: resources.map(jsonOf) } };
      },
    }),
    defineCoreRoute({
      method: 'PUT',
      path: ITEM,
      summary: 'Create or replace a resource',
      params: { version: param.string, uid: param.string },
      bodyLimit: { bytes: MAX_MESSAGE_BYTES },
      async handle(request, params) {
        await caughtUp(request, params);
        const body = request.json((json = null) =>
          resourceFromJson(json, () => schemaOf(typeOf(params)), registry.descriptors),
        );
        const id = withIdOfBody(idOf(request, params), body.id);
        const resource = { ...body, id, version: params.version || body.version };
        const written = await service.write(create(wire.WriteRequestSchema, { resource }), request.call);
        return { json: show(written.resource, params) };
      },
    }),
    defineCoreRoute({
      method: 'DELETE',
      path: ITEM,
      summary: 'Delete a resource',
      params: { version: param.string, uid: param.string },
      async handle(request, params) {
        await caughtUp(request, params);
        await service.delete(
          create(wire.DeleteRequestSchema, { id: idOf(request, params), version: params.version }),
          request.call,
        );
        return { status: 204 };
      },
    }),
  ];
  return routes.map((route) => ({ ...route, rateLimitClass: ({ group }) => group }));
}

// A body may be a whole resource as it was read. Its ID then counts too, and must not contradict the URL.
function withIdOfBody(url: wire.ID, body: wire.ID | undefined): wire.ID {
  if (!body) return url;
  const pairs = [
    [url.name, body.name],
    [url.uid, body.uid],
    [url.tenancy?.namespace, body.tenancy?.namespace],
    [typeFromWire(url.type), body.type && typeFromWire(body.type)],
  ];
  if (pairs.some(([a, b]) => a && b && a !== b))
    throw invalid('the id in the body names another resource than the URL');
  return { ...url, uid: url.uid || body.uid, tenancy: url.tenancy?.namespace ? url.tenancy : body.tenancy };
}
