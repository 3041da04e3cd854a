// What a listener does with a connection.
import type { Admissions } from '../../gen/praetor/mesh/v1/calls_pb.js';
import type { Mesh_RequestNormalization as Normalization } from '../../gen/praetor/mesh/v1/entries_pb.js';
import {
  HttpConnectionManager_EscapedSlashes as EscapedSlashes,
  HttpConnectionManager_Forwarding as Forwarding,
  HttpConnectionManager_CommonOptions_Underscores as Underscores,
} from '../../gen/praetor/xds/v1/listener_pb.js';
import { isHttpLike } from '../modules/mesh/index.js';
import type { Build } from './build.js';
import { FROM_ADS, filter, type Of, type Plugin } from './envoy.js';
import { rbacOf } from './rbac.js';
import type { Route } from './routes.js';

type Manager = Of<'network.http_connection_manager'>;

export function tcpProxy(statPrefix: string, cluster: string): Plugin {
  return filter('network.tcp_proxy', { statPrefix, cluster });
}

export function httpManager(statPrefix: string, protocol: string, settings: Manager, guards: Plugin[] = []): Plugin {
  const forGrpc = protocol === 'grpc' ? [filter('http.grpc_stats', {}), filter('http.grpc_http1_bridge', {})] : [];
  const httpFilters = [...guards, ...forGrpc, filter('http.router', {})];
  return filter('network.http_connection_manager', {
    ...settings,
    statPrefix,
    httpFilters,
    upgradeConfigs: [{ upgradeType: 'websocket' }],
  });
}

export function fromRds(routeConfigName: string): Pick<Manager, 'rds'> {
  return { rds: { routeConfigName, configSource: FROM_ADS } };
}

export function anyHost(name: string, routes: Route[]): Of<'routes'> {
  return { name, virtualHosts: [{ name, domains: ['*'], routes }] };
}

/** For connections from the mesh: the intentions, and then the way to the service. */
export function admitting(
  { trustDomain, mesh }: Build,
  name: string,
  protocol: string,
  admissions: Admissions,
  action: NonNullable<Route['route']>,
): Plugin[] {
  const rules = rbacOf(admissions, trustDomain, isHttpLike(protocol));
  if (!isHttpLike(protocol))
    return [filter('network.rbac', { rules, statPrefix: 'connect_authz' }), tcpProxy(name, action.cluster ?? '')];
  const details = { subject: true, cert: true, chain: true, dns: true, uri: true };
  const settings = {
    routeConfig: anyHost(name, [{ match: { prefix: '/' }, route: action }]),
    ...normalizing(mesh?.http?.incoming?.requestNormalization),
    ...(!mesh?.http?.sanitizeXForwardedClientCert && {
      forwardClientCertDetails: Forwarding.APPEND_FORWARD,
      setCurrentClientCertDetails: details,
    }),
  };
  return [httpManager(name, protocol, settings, [filter('http.rbac', { rules })])];
}

/** Paths are normalized by default, or "/open/../closed" would pass a permission for "/open". */
function normalizing(given: Normalization | undefined): Manager {
  const underscores = Underscores[given?.headersWithUnderscoresAction as keyof typeof Underscores];
  return {
    normalizePath: !given?.insecureDisablePathNormalization,
    mergeSlashes: given?.mergeSlashes,
    pathWithEscapedSlashesAction: EscapedSlashes[given?.pathWithEscapedSlashesAction as keyof typeof EscapedSlashes],
    commonHttpProtocolOptions: underscores ? { headersWithUnderscoresAction: underscores } : undefined,
  };
}
