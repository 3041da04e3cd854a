import { createHash } from 'node:crypto';
import type { Service } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { param } from '../../gateway/params.js';
import { type Reply, textReply } from '../../gateway/reply.js';
import { defineRoute, type Route, type RouteRequest } from '../../gateway/route.js';
import { filtered } from '../../lib/filter/selectors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { filters, required, serviceJson, worstStatus } from '../../modules/catalog/index.js';
import { checkNotReserved } from '../config/discovery.js';
import type { Host } from '../host.js';
import { checkOwnNamespace, serviceDefinitionShape } from '../local/definitions.js';
import { maintenanceId, NODE_MAINTENANCE } from '../local/local-state.js';
import { admitted, ownCheckJson, published, servicePermission } from './local.js';

/** From best to worst, each with the status that it is answered with. */
const HEALTH = new Map([
  ['passing', 200],
  ['warning', 429],
  ['critical', 503],
  ['maintenance', 503],
]);

export function serviceRoutes(host: Host): Route[] {
  const { state } = host;
  const show = (service: Service): JsonObject => ownServiceJson(service, host.config.datacenter);
  const all = (): Service[] => [...state.services.values()].map(({ current }) => current);
  return [
    defineRoute({
      method: 'GET',
      path: '/v1/agent/services',
      summary: "This agent's own services, by ID",
      params: { filter: filters.service },
      handle(request, { filter }) {
        const rows = filtered(request.readable(all(), ({ name }) => servicePermission(name, 'read')).map(show), filter);
        return { json: Object.fromEntries(rows.map((row) => [row.ID, row])) };
      },
    }),
    defineRoute({
      method: 'GET',
      path: '/v1/agent/service/*id',
      summary: 'One of them. With ?hash, it waits for a change',
      params: { hash: param.string },
      async handle(request, { id, hash }) {
        const read = (): JsonObject => {
          const { current } = state.service(required('service ID', id));
          request.demand(servicePermission(current.name, 'read'));
          return { ...show(current), ContentHash: hashOf(show(current)) };
        };
        const hasChanged = (): boolean => !state.services.has(id) || hashOf(show(state.service(id).current)) !== hash;
        if (read().ContentHash === hash) await request.blockUntil(hasChanged, state.changes.subscribe);
        const json = read();
        return { json, headers: { 'X-Consul-ContentHash': String(json.ContentHash) } };
      },
    }),
    defineRoute({
      method: 'PUT',
      path: '/v1/agent/service/register',
      summary: 'Register a service with this agent, with its checks',
      params: { 'replace-existing-checks': param.boolean },
      async handle(request, { 'replace-existing-checks': replaces = false }) {
        const { service, checks } = request.json(serviceDefinitionShape);
        checkOwnNamespace(request.call.namespace);
        checkNotReserved(service.id, host.config.role !== 'client');
        const affected = [
          service.name,
          state.services.get(service.id)?.current.name,
          service.proxy?.destinationServiceName,
        ];
        for (const name of affected) if (name) request.demand(servicePermission(name, 'write'));
        const definition = {
          service,
          token: request.call.caller.token,
          checks: checks.map((check) => admitted(host, request, check)),
        };
        await host.registrar.addService(definition, replaces);
        return await published(host, request);
      },
    }),
    defineRoute({
      method: 'PUT',
      path: '/v1/agent/service/deregister/*id',
      summary: 'Remove one, with its checks',
      async handle(request, { id }) {
        const own = state.services.get(required('service ID', id));
        if (!own) return {};
        request.demand(servicePermission(own.current.name, 'write'));
        await host.registrar.removeService(id);
        return await published(host, request);
      },
    }),
    defineRoute({
      method: 'GET',
      path: '/v1/agent/health/service/id/*id',
      summary: 'The health of one, in the status code too',
      params: { format: param.string },
      handle(request, { id, format }) {
        const service = state.services.get(required('service ID', id))?.current;
        if (service) request.demand(servicePermission(service.name, 'read'));
        const rows = service ? [healthJson(host, service)] : [];
        return healthReply(
          request,
          format,
          rows,
          rows[0] ?? { AggregatedStatus: 'critical', Service: null, Checks: null },
        );
      },
    }),
    defineRoute({
      method: 'GET',
      path: '/v1/agent/health/service/name/*name',
      summary: 'The same for all of one name',
      params: { format: param.string },
      handle(request, { name, format }) {
        request.demand(servicePermission(required('service name', name), 'read'));
        const rows = all()
          .filter((service) => service.name === name)
          .map((service) => healthJson(host, service));
        return healthReply(request, format, rows, rows);
      },
    }),
  ];
}

function ownServiceJson(service: Service, datacenter: string): JsonObject {
  const {
    Proxy: proxy,
    Connect,
    CreateIndex,
    ModifyIndex,
    ...rest
  } = serviceJson({ data: service, createIndex: 0, modifyIndex: 0 });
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

function healthJson(host: Host, service: Service): JsonObject {
  const { state } = host;
  const checks = [...state.checksOf(), ...state.checksOf(service.id)];
  const isResting = state.checks.has(NODE_MAINTENANCE) || state.checks.has(maintenanceId(service.id));
  return {
    AggregatedStatus: isResting ? 'maintenance' : worstStatus(checks.map(({ result }) => result)),
    Service: ownServiceJson(service, host.config.datacenter),
    Checks: checks.map((check) => ownCheckJson(host, check)),
  };
}

function healthReply(
  request: RouteRequest,
  format: string | undefined,
  rows: readonly JsonObject[],
  json: Reply['json'],
): Reply {
  const [word, status] = [...HEALTH].findLast(([each]) => rows.some((row) => row.AggregatedStatus === each)) ?? [
    'not found',
    404,
  ];
  const wantsText = format === undefined ? request.header('Accept').startsWith('text/plain') : format === 'text';
  const headers = { 'X-Consul-Reason': word };
  return wantsText ? textReply(status, word, headers) : { status, json, headers };
}
