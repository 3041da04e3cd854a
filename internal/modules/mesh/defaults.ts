// What the entries say of a proxy, and how that is worked into its registration.

import { create, type JsonObject } from '@bufbuild/protobuf';
import { durationMs } from '@bufbuild/protobuf/wkt';
import {
  Proxy_ExposedPathSchema,
  type Proxy_Upstream,
  ProxySchema,
  type Service,
} from '../../../gen/praetor/catalog/v1/service_pb.js';
import { type Defaults, DefaultsRequestSchema, DefaultsSchema } from '../../../gen/praetor/mesh/v1/calls_pb.js';
import type { UpstreamConfig } from '../../../gen/praetor/mesh/v1/entries_pb.js';
import { defineQuery, type View } from '../../../sdk/authoring.js';
import { statedProtocol } from './chain/targets.js';
import {
  demandAnyCase,
  entriesIn,
  GLOBAL,
  MESH,
  Mesh,
  onService,
  ProxyDefaults,
  ServiceDefaults,
} from './entries/types.js';
import { type Subject, subjectFrom, subjectKey } from './subject.js';

interface Wanted {
  readonly service: Subject;
  readonly upstreams: Subject[];
}

export const readDefaults = defineQuery({
  name: 'mesh.defaults',
  input: DefaultsRequestSchema,
  output: DefaultsSchema,
  run(view, { service: given, upstreams }) {
    const service = subjectFrom(given, view.namespace);
    demandAnyCase(view, onService(service, 'read'));
    return defaultsIn(view, { service, upstreams: upstreams.map((each) => subjectFrom(each, service.namespace)) });
  },
});

export function defaultsIn(view: View, { service, upstreams }: Wanted): Defaults {
  const entries = entriesIn(view);
  return create(DefaultsSchema, {
    proxy: entries(ProxyDefaults, GLOBAL),
    service: entries(ServiceDefaults, service),
    mesh: entries(Mesh, MESH),
    upstreamProtocols: upstreams.map((upstream) => statedProtocol(entries, upstream)),
  });
}

/** What to ask `readDefaults` for a proxy or a gateway. */
export function defaultsWanted({ name, proxy }: Service, namespace: string): Wanted {
  const upstreams = proxy?.upstreams.map((upstream) => upstreamSubject(upstream, namespace)) ?? [];
  return { service: { namespace, name: proxy?.destinationServiceName || name }, upstreams };
}

export function upstreamSubject({ destinationName, destinationNamespace }: Proxy_Upstream, namespace: string): Subject {
  return { name: destinationName, namespace: destinationNamespace || namespace };
}

/** The registration wins over service-defaults, and those over proxy-defaults. */
export function withDefaults(
  service: Service,
  namespace: string,
  { proxy: global, service: own, upstreamProtocols }: Defaults,
): Service {
  const proxy = service.proxy ?? create(ProxySchema);
  const meshGatewayMode = proxy.meshGatewayMode || own?.meshGateway?.mode || global?.meshGateway?.mode || '';
  const paths = own?.expose?.paths.length ? own.expose.paths : (global?.expose?.paths ?? []);
  const stated = given({
    protocol: own?.protocol,
    max_inbound_connections: own?.maxInboundConnections,
    local_connect_timeout_ms: own?.localConnectTimeoutMs,
    local_request_timeout_ms: own?.localRequestTimeoutMs,
    balance_inbound_connections: own?.balanceInboundConnections,
  });
  const upstreams = proxy.upstreams.map((upstream, position) => {
    if (upstream.destinationType === 'prepared_query') return upstream;
    const { defaults, overrides } = own?.upstreamConfig ?? {};
    const key = subjectKey(upstreamSubject(upstream, namespace));
    const override = overrides?.find((each) => subjectKey(subjectFrom(each, namespace)) === key);
    return {
      ...upstream,
      meshGatewayMode:
        upstream.meshGatewayMode || override?.meshGateway?.mode || defaults?.meshGateway?.mode || meshGatewayMode,
      config: orNothing({
        ...given({ protocol: upstreamProtocols[position] }),
        ...configOf(defaults),
        ...configOf(override),
        ...upstream.config,
      }),
    };
  });
  const merged = {
    ...proxy,
    mode: proxy.mode || own?.mode || global?.mode || '',
    outboundListenerPort:
      proxy.outboundListenerPort ||
      own?.transparentProxy?.outboundListenerPort ||
      global?.transparentProxy?.outboundListenerPort ||
      0,
    dialedDirectly: Boolean(
      proxy.dialedDirectly || own?.transparentProxy?.dialedDirectly || global?.transparentProxy?.dialedDirectly,
    ),
    meshGatewayMode,
    exposeChecks: Boolean(proxy.exposeChecks || own?.expose?.checks || global?.expose?.checks),
    exposedPaths:
      proxy.exposedPaths.length > 0
        ? proxy.exposedPaths
        : paths.map(({ $typeName, ...path }) => create(Proxy_ExposedPathSchema, path)),
    config: orNothing({ ...global?.config, ...stated, ...proxy.config }),
    upstreams,
  };
  return { ...service, proxy: merged };
}

/** As an upstream's opaque Config has it. */
export function configOf(upstream: Partial<Omit<UpstreamConfig, '$typeName'>> = {}): JsonObject {
  const { limits, passiveHealthCheck: check } = upstream;
  const text = (duration: Parameters<typeof durationMs>[0] | undefined): string | undefined =>
    duration && `${durationMs(duration)}ms`;
  return given({
    protocol: upstream.protocol,
    connect_timeout_ms: upstream.connectTimeoutMs,
    balance_outbound_connections: upstream.balanceOutboundConnections,
    limits:
      limits &&
      defined({
        max_connections: limits.maxConnections,
        max_pending_requests: limits.maxPendingRequests,
        max_concurrent_requests: limits.maxConcurrentRequests,
      }),
    passive_health_check:
      check &&
      defined({
        interval: text(check.interval),
        max_failures: check.maxFailures || undefined,
        enforcing_consecutive_5xx: check.enforcingConsecutive5xx,
        max_ejection_percent: check.maxEjectionPercent,
        base_ejection_time: text(check.baseEjectionTime),
      }),
  });
}

type Sparse = Readonly<Record<string, JsonObject[string] | undefined>>;

function defined(fields: Sparse): JsonObject {
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined)) as JsonObject;
}

function given(fields: Sparse): JsonObject {
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value)) as JsonObject;
}

function orNothing(config: JsonObject): JsonObject | undefined {
  return Object.keys(config).length > 0 ? config : undefined;
}
