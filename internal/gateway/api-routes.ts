import { create, type JsonObject, toJson } from '@bufbuild/protobuf';
import * as wire from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, orInvalid } from '../lib/errors.js';
import { insideObject, jsonList } from '../lib/json/list.js';
import { decodeText } from '../lib/text/decode.js';
import type { ResourceType } from '../resource/contracts.js';
import type { Registry } from '../resource/registry.js';
import { compileMatcher } from '../resource/service/filter.js';
import { messagesOf, resourceFromJson, resourceToJson, statusFromJson } from '../resource/service/json.js';
import { messageFromJson } from '../resource/service/message-json.js';
import { eventsRequest, parseDeletePolicy } from '../resource/service/requests.js';
import { MAX_MESSAGE_BYTES, type ResourceService } from '../resource/service/service.js';
import { idToWire, resourceToWire, typeFromWire, typeToWire } from '../resource/service/wire.js';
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
    resourceToJson(resource, messagesOf(typeOf(path)), registry.descriptors);

  const routes = [
    defineCoreRoute({
      method: 'GET',
      path: '/api',
      summary: 'List the registered types',
      async handle({ call }) {
        const { types } = await service.listTypes(create(wire.ListTypesRequestSchema), call);
        return {
          json: {
            types: types.map((type) =>
              toJson(wire.TypeInfoSchema, { ...type, descriptorSet: new Uint8Array(), declarations: [] }),
            ),
          },
        };
      },
    }),
    defineCoreRoute({
      method: 'GET',
      path: COLLECTION,
      summary: 'List resources',
      params: {
        name_prefix: param.string,
        filter: param.string,
        label_selector: param.string,
        page_size: param.uint64,
        page_token: param.string,
      },
      stream(_, params) {
        const type = typeOf(params);
        return {
          type,
          prefix: params.name_prefix ?? '',
          matches: compileMatcher(type, params.label_selector, params.filter),
          snapshotField: 'resources',
          render: (resource) => show(resourceToWire(resource, type), params),
          renderDeleted: ({ id }) => ({ id: toJson(wire.IDSchema, idToWire(id)) }),
        };
      },
      async handle(given, params) {
        await caughtUp(given, params);
        const { call } = given;
        const messages = messagesOf(typeOf(params));
        const request = create(wire.ListRequestSchema, {
          type: typeToWire(typeOf(params).id),
          tenancy: { namespace: call.namespace },
          namePrefix: params.name_prefix,
          filter: params.filter,
          labelSelector: params.label_selector,
          pageSize: Number(params.page_size ?? 0),
          pageToken: params.page_token,
        });
        const { resources, nextPageToken, index } = await service.list(request, call);
        const list = jsonList(resources, (each) => resourceToJson(each, messages, registry.descriptors));
        return {
          list: insideObject(list, {}, 'resources', { nextPageToken: nextPageToken || undefined }),
          headers: { 'X-Consul-Index': String(index) },
        };
      },
    }),
    defineCoreRoute({
      method: 'GET',
      path: ITEM,
      summary: 'Read a resource, what it owns, or its events',
      params: { uid: param.string, owned: param.flag, events: param.flag },
      async handle(request, params) {
        await caughtUp(request, params);
        const { resource } = await service.read(
          create(wire.ReadRequestSchema, { id: idOf(request, params) }),
          request.call,
        );
        if (!params.owned && !params.events) return { json: show(resource, params) };
        const { resources } = await (params.owned
          ? service.listByOwner(create(wire.ListByOwnerRequestSchema, { owner: resource?.id }), request.call)
          : service.list(eventsRequest(resource?.id), request.call));
        const jsonOf = (each: wire.Resource): JsonObject =>
          resourceToJson(each, messagesOf(registry.type(typeFromWire(each.id?.type))), registry.descriptors);
        return { list: insideObject(jsonList(resources, jsonOf), {}, 'resources', {}) };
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
          resourceFromJson(json, () => messagesOf(typeOf(params)), registry.descriptors),
        );
        const id = withIdOfBody(idOf(request, params), body.id);
        const resource = { ...body, id, version: params.version || body.version };
        // A caller who gives no version has not seen the finalizers, and so does not mean to remove them.
        const keepFinalizers = resource.version === '';
        const written = await service.write(
          create(wire.WriteRequestSchema, { resource, keepFinalizers }),
          request.call,
        );
        return { json: show(written.resource, params) };
      },
    }),
    defineCoreRoute({
      method: 'PATCH',
      path: ITEM,
      summary: 'Change some of its data, metadata and labels, by a JSON merge patch',
      params: { version: param.string, uid: param.string, field_manager: param.string },
      bodyLimit: { bytes: MAX_MESSAGE_BYTES },
      async handle(request, params) {
        await caughtUp(request, params);
        if (/json-patch|strategic-merge|apply-patch/i.test(request.header('Content-Type')))
          throw invalid('a patch must be application/merge-patch+json');
        const mergePatch = orInvalid('invalid patch', () => decodeText(request.body));
        const patch = {
          id: idOf(request, params),
          version: params.version,
          fieldManager: params.field_manager,
          mergePatch,
        };
        return {
          json: show((await service.patch(create(wire.PatchRequestSchema, patch), request.call)).resource, params),
        };
      },
    }),
    defineCoreRoute({
      method: 'POST',
      path: ITEM,
      summary: 'Write one key of its status, set or clear its owner, or record an event about it',
      params: { version: param.string, uid: param.string, status: param.string, owner: param.flag, event: param.flag },
      bodyLimit: { bytes: MAX_MESSAGE_BYTES },
      async handle(request, params) {
        await caughtUp(request, params);
        const { call } = request;
        const { status: key, version } = params;
        const [id, body, { descriptors }] = [idOf(request, params), request.json((json = null) => json), registry];
        if ([key !== undefined, params.owner, params.event].filter(Boolean).length !== 1)
          throw invalid('give one of ?status=KEY, ?owner and ?event');
        if (params.event) {
          const event = messageFromJson(
            wire.RecordEventRequestSchema,
            body,
            descriptors,
            'event',
          ) as wire.RecordEventRequest;
          await service.recordEvent({ ...event, id }, call);
          return { status: 204 };
        }
        const { resource } = await (params.owner
          ? service.setOwner(
              create(wire.SetOwnerRequestSchema, {
                id,
                version,
                owner:
                  body === null ? undefined : (messageFromJson(wire.IDSchema, body, descriptors, 'owner') as wire.ID),
              }),
              call,
            )
          : service.writeStatus(
              create(wire.WriteStatusRequestSchema, {
                id,
                version,
                key,
                status: statusFromJson(body, messagesOf(typeOf(params)), descriptors),
              }),
              call,
            ));
        return { json: show(resource, params) };
      },
    }),
    defineCoreRoute({
      method: 'DELETE',
      path: ITEM,
      summary: 'Delete a resource',
      params: { version: param.string, uid: param.string, policy: parseDeletePolicy },
      async handle(request, params) {
        await caughtUp(request, params);
        await service.delete(
          create(wire.DeleteRequestSchema, {
            id: idOf(request, params),
            version: params.version,
            policy: params.policy,
          }),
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
