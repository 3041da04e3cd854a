import { createHash } from 'node:crypto';
import { checkNotReserved } from '../../config/discovery.js';
import { checkNamespaceName, type ServiceDefinition, serviceDefinitionShape } from '../../config/local-definitions.js';
import { localKey, maintenanceKey, subjectOf } from '../../config/local-keys.js';
import { type CoreRequest, defineCoreRoute, type Guard } from '../../gateway/core-route.js';
import { param } from '../../gateway/params.js';
import { type Reply, textReply } from '../../gateway/reply.js';
import type { Route } from '../../gateway/route.js';
import { until } from '../../lib/async/listeners.js';
import { hasCode } from '../../lib/errors.js';
import { filtered } from '../../lib/filter/selectors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { race } from '../../lib/time/clock.js';
import { filters, required, serviceJson, worstStatus } from '../../modules/catalog/index.js';
import { requireNamespace } from '../../modules/namespace/index.js';
import type { Permission } from '../../resource/access.js';
import { DEFAULT } from '../../resource/naming.js';
import type { Host } from '../host.js';
import type { OwnService } from '../local/local-state.js';
import { EffectiveServices } from '../mesh/effective.js';
import { admitted, isShown, ownCheckJson, published, servicePermission, subjectPermission } from './local.js';

/** From best to worst, each with the status that it is answered with. */
const HEALTH = new Map([
  ['passing', 200],
  ['warning', 429],
  ['critical', 503],
  ['maintenance', 503],
]);

export function serviceRoutes(host: Host): Route[] {
  const { state } = host;
  const effective = new EffectiveServices(host);
  const show = (service: OwnService): JsonObject => ownServiceJson(service, host.config.datacenter);
  const all = (guard: Guard): OwnService[] =>
    [...state.services.values()].filter(({ namespace }) => isShown(guard, namespace));
  const keyFor = ({ namespace }: Guard, id: string): string => localKey(namespace, required('service ID', id));
  return [
    defineCoreRoute({
      method: 'GET',
      path: '/v1/agent/services',
      summary: "This agent's own services, by ID",
      params: { filter: filters.service },
      async handle(request, { filter }) {
        const guard = await request.guard();
        const merged = async (own: OwnService): Promise<JsonObject> =>
          show({ ...own, current: await effective.listed(own, request.call) });
        const rows = filtered(await Promise.all(guard.readable(all(guard), toRead).map(merged)), filter);
        return { json: Object.fromEntries(rows.map((row) => [row.ID, row])) };
      },
    }),
    defineCoreRoute({
      method: 'GET',
      path: '/v1/agent/service/*id',
      summary: "One of them, with the mesh's defaults. With ?hash, it waits for a change",
      params: { hash: param.string },
      async handle(request, { id, hash }) {
        const key = keyFor(await request.guard(), id);
        const read = async (signal?: AbortSignal): Promise<JsonObject> => {
          (await request.guard()).demand(toRead(state.service(key)));
          const own = { ...state.service(key) };
          const { service, changed } = await effective.exact(own, request.call);
          const json = show({ ...own, current: service });
          if (!signal || signal.aborted || hashOf(json) !== hash) return { ...json, ContentHash: hashOf(json) };
          const hasChanged = (): boolean => state.services.get(key)?.current !== own.current;
          await race(signal, changed, (waiting) => until(hasChanged, state.changes.subscribe, waiting));
          return await read(signal);
        };
        const json = await (hash ? request.withinWait(read) : read());
        return { json, headers: { 'X-Consul-ContentHash': String(json.ContentHash) } };
      },
    }),
    defineCoreRoute({
      method: 'PUT',
      path: '/v1/agent/service/register',
      summary: 'Register a service with this agent, with its checks',
      params: { 'replace-existing-checks': param.boolean },
      async handle(request, { 'replace-existing-checks': replaces = false }) {
        const given = request.json(serviceDefinitionShape);
        const guard = await request.guard();
        const namespace = given.namespace || guard.namespace;
        checkNamespaceName(namespace);
        checkNotReserved(given.service.id, host.config.role !== 'client');
        const admit = ({ service, checks, sidecar, parent }: ServiceDefinition): ServiceDefinition => {
          const replaced = state.services.get(localKey(namespace, service.id))?.current;
          for (const name of [service.name, replaced?.name, service.proxy?.destinationServiceName])
            if (name) guard.demand(servicePermission(namespace, name, 'write'));
          return {
            service,
            namespace,
            parent,
            token: request.call.caller.token,
            checks: checks.map((check) => admitted(host, request, guard, { ...check, namespace })),
            sidecar: sidecar && admit(sidecar),
          };
        };
        const definition = admit(given);
        if (namespace !== DEFAULT) await checkExists(host, request, namespace);
        await host.registrar.addService(definition, replaces);
        return await published(host, request);
      },
    }),
    defineCoreRoute({
      method: 'PUT',
      path: '/v1/agent/service/deregister/*id',
      summary: 'Remove one, with its checks',
      async handle(request, { id }) {
        const guard = await request.guard();
        const key = keyFor(guard, id);
        // With ACLs it is an error, as in Consul, since there is nothing to check the caller against.
        if (!state.services.has(key) && !host.config.acl.isEnabled) return {};
        guard.demand(subjectPermission(host, key, 'write'));
        await host.registrar.removeService(key);
        return await published(host, request);
      },
    }),
    defineCoreRoute({
      method: 'GET',
      path: '/v1/agent/health/service/id/*id',
      summary: 'The health of one, in the status code too',
      params: { format: param.string },
      async handle(request, { id, format }) {
        const guard = await request.guard();
        const service = state.services.get(keyFor(guard, id));
        if (service) guard.demand(toRead(service));
        const rows = service ? [healthJson(host, guard, service)] : [];
        return healthReply(
          request,
          format,
          rows,
          rows[0] ?? { AggregatedStatus: 'critical', Service: null, Checks: null },
        );
      },
    }),
    defineCoreRoute({
      method: 'GET',
      path: '/v1/agent/health/service/name/*name',
      summary: 'The same for all of one name',
      params: { format: param.string },
      async handle(request, { name, format }) {
        const guard = await request.guard();
        guard.demand(servicePermission(guard.namespace, required('service name', name), 'read'));
        const named = guard.readable(
          all(guard).filter(({ current }) => current.name === name),
          toRead,
        );
        const rows = named.map((service) => healthJson(host, guard, service));
        return healthReply(request, format, rows, rows);
      },
    }),
  ];
}

function toRead({ namespace, current }: OwnService): Permission {
  return servicePermission(namespace, current.name, 'read');
}

/** If the servers are unreachable, the namespace is assumed to exist. */
async function checkExists({ role, antiEntropy }: Host, { call }: CoreRequest, namespace: string): Promise<void> {
  if (antiEntropy.isCutOff) return;
  await role.servers
    .ask(requireNamespace, {}, { ...call, namespace })
    .catch((error: unknown) => hasCode(error, 'unavailable') || Promise.reject(error));
}

function ownServiceJson({ current: service, namespace }: OwnService, datacenter: string): JsonObject {
  const inCatalog = serviceJson({ id: { namespace }, data: service, createIndex: 0, modifyIndex: 0 });
  const { Proxy: proxy, Connect, CreateIndex, ModifyIndex, ...rest } = inCatalog;
  return {
    ...rest,
    Meta: service.meta,
    Port: service.port,
    SocketPath: service.socketPath,
    Proxy: service.kind ? proxy : undefined,
    Connect: service.connectNative ? Connect : undefined,
    Datacenter: datacenter,
  };
}

/** The order of a map's keys does not count. */
function hashOf(json: JsonObject): string {
  const sorted = (_: string, value: unknown): unknown =>
    typeof value === 'object' && value && !Array.isArray(value)
      ? Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))
      : value;
  return createHash('sha256').update(JSON.stringify(json, sorted)).digest('hex').slice(0, 16);
}

function healthJson(host: Host, guard: Guard, service: OwnService): JsonObject {
  const { state } = host;
  const key = localKey(service.namespace, service.current.id);
  const checks = [...state.checksOf(), ...state.checksOf(key)];
  const isResting = state.checks.has(maintenanceKey()) || state.checks.has(maintenanceKey(key));
  const shown = guard.readable(checks, ({ definition }) => subjectPermission(host, subjectOf(definition), 'read'));
  return {
    AggregatedStatus: isResting ? 'maintenance' : worstStatus(checks.map(({ result }) => result)),
    Service: ownServiceJson(service, host.config.datacenter),
    Checks: shown.map((check) => ownCheckJson(host, check)),
  };
}

function healthReply(
  request: CoreRequest,
  format: string | undefined,
  rows: readonly JsonObject[],
  json: Reply['json'],
): Reply {
  const worst = [...HEALTH].findLast(([each]) => rows.some((row) => row.AggregatedStatus === each));
  const [word, status] = worst ?? ['not found', 404];
  const wantsText = format === undefined ? request.header('Accept').startsWith('text/plain') : format === 'text';
  const headers = { 'X-Consul-Reason': word };
  return wantsText ? textReply(status, word, headers) : { status, json, headers };
}
