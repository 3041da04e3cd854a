// Envoy's names for our messages, and the small parts that all its resources are made of.
import { isIP } from 'node:net';
import { create, type DescMessage, type MessageInitShape } from '@bufbuild/protobuf';
import { type Any, AnySchema } from '@bufbuild/protobuf/wkt';
import * as cluster from '../../gen/praetor/xds/v1/cluster_pb.js';
import * as core from '../../gen/praetor/xds/v1/core_pb.js';
import * as listener from '../../gen/praetor/xds/v1/listener_pb.js';
import { RouteConfigurationSchema } from '../../gen/praetor/xds/v1/route_pb.js';
import { encodeMessage } from '../lib/protobuf/messages.js';

/** A message as plain fields, which can be spread into another. */
export type Init<S extends DescMessage> = Exclude<MessageInitShape<S>, { $typeName: string }>;

/** Every message that is sent inside an `Any`. */
export const ENVOY_TYPES = {
  secret: ['extensions.transport_sockets.tls.v3.Secret', core.SecretSchema],
  cluster: ['config.cluster.v3.Cluster', cluster.ClusterSchema],
  endpoints: ['config.endpoint.v3.ClusterLoadAssignment', cluster.ClusterLoadAssignmentSchema],
  listener: ['config.listener.v3.Listener', listener.ListenerSchema],
  routes: ['config.route.v3.RouteConfiguration', RouteConfigurationSchema],
  aggregate: ['extensions.clusters.aggregate.v3.ClusterConfig', cluster.AggregateClusterSchema],
  httpOptions: ['extensions.upstreams.http.v3.HttpProtocolOptions', cluster.HttpProtocolOptionsSchema],
  upstreamTls: ['extensions.transport_sockets.tls.v3.UpstreamTlsContext', core.UpstreamTlsContextSchema],
  downstreamTls: ['extensions.transport_sockets.tls.v3.DownstreamTlsContext', core.DownstreamTlsContextSchema],
  'listener.tls_inspector': ['extensions.filters.listener.tls_inspector.v3.TlsInspector', core.BlankSchema],
  'network.tcp_proxy': ['extensions.filters.network.tcp_proxy.v3.TcpProxy', listener.TcpProxySchema],
  'network.sni_cluster': ['extensions.filters.network.sni_cluster.v3.SniCluster', core.BlankSchema],
  'network.rbac': ['extensions.filters.network.rbac.v3.RBAC', listener.NetworkRbacSchema],
  'network.connection_limit': [
    'extensions.filters.network.connection_limit.v3.ConnectionLimit',
    listener.ConnectionLimitSchema,
  ],
  'network.http_connection_manager': [
    'extensions.filters.network.http_connection_manager.v3.HttpConnectionManager',
    listener.HttpConnectionManagerSchema,
  ],
  'http.rbac': ['extensions.filters.http.rbac.v3.RBAC', listener.HttpRbacSchema],
  'http.grpc_stats': ['extensions.filters.http.grpc_stats.v3.FilterConfig', core.BlankSchema],
  'http.grpc_http1_bridge': ['extensions.filters.http.grpc_http1_bridge.v3.Config', core.BlankSchema],
  'http.router': ['extensions.filters.http.router.v3.Router', core.BlankSchema],
} as const;

export type EnvoyType = keyof typeof ENVOY_TYPES;
export type Of<T extends EnvoyType> = Init<(typeof ENVOY_TYPES)[T][1]>;

export interface Plugin {
  readonly name: string;
  readonly typedConfig: Any;
}

/** On the stream that the resource itself came on. */
export const FROM_ADS = { ads: {}, resourceApiVersion: core.ConfigSource_Version.V3 };

export function typeUrlOf(type: EnvoyType): string {
  return `type.googleapis.com/envoy.${ENVOY_TYPES[type][0]}`;
}

export function pack<T extends EnvoyType>(type: T, message: Of<T>): Any {
  const schema: DescMessage = ENVOY_TYPES[type][1];
  return create(AnySchema, { typeUrl: typeUrlOf(type), value: encodeMessage(schema, message) });
}

export function filter<T extends EnvoyType & `${string}.${string}`>(type: T, config: Of<T>): Plugin {
  return { name: `envoy.filters.${type}`, typedConfig: pack(type, config) };
}

/** Envoy listens only on an IP address. With a host name, or with none, it is to listen on all. */
export function bindable(address: string): string {
  return isIP(address) ? address : '0.0.0.0';
}

export function socketAt(address: string, port: number): Init<typeof core.AddressSchema> {
  return { socketAddress: { address, portValue: port } };
}
