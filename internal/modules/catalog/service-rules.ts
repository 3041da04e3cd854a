// What a service must be like, in the catalog and on an agent alike. The messages name the fields of /v1.
import type { Proxy as ProxyData, Service } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { invalid, quote } from '../../lib/errors.js';

const MAX_UINT16 = 65_535;
const MAX_META_PAIRS = 64;
const MAX_META_VALUE_BYTES = 512;
const GATEWAYS = ['mesh-gateway', 'terminating-gateway', 'ingress-gateway', 'api-gateway'];
const KINDS = ['', 'connect-proxy', ...GATEWAYS];
const MESH_GATEWAY_MODES = ['', 'none', 'local', 'remote'];

export function checkService(service: Service): void {
  const { kind, weights, proxy } = service;
  checkName('the name of a service', service.name);
  checkName('the ID of a service', service.id);
  oneOf('Kind', kind, KINDS);
  if (/^(0\.0\.0\.0|::|\[::\])$/.test(service.address))
    throw invalid(`Invalid service address ${quote(service.address)}`);
  const ports = [service.port, ...Object.values(service.taggedAddresses).map(({ port }) => port)];
  if (ports.some((port) => port > MAX_UINT16)) throw invalid(`Port must be at most ${MAX_UINT16}`);
  if (weights && (weights.passing < 1 || Math.max(weights.passing, weights.warning) > MAX_UINT16))
    throw invalid(`Weights.Passing must be from 1 to ${MAX_UINT16}, and Weights.Warning from 0`);
  checkMeta('Meta', service.meta, kind === 'mesh-gateway' ? 'consul-wan-federation' : undefined);
  if (kind === '') return;
  if (service.port === 0 && service.socketPath === '' && kind !== 'ingress-gateway' && kind !== 'api-gateway')
    throw invalid(`a ${kind} needs a Port`);
  if (service.connectNative) throw invalid(`a ${kind} cannot be Connect.Native`);
  if (kind === 'connect-proxy' && ['', '*'].includes(proxy?.destinationServiceName ?? ''))
    throw invalid('a connect-proxy needs Proxy.DestinationServiceName, and that cannot be "*"');
  if (
    kind !== 'connect-proxy' &&
    (proxy?.destinationServiceName || proxy?.destinationServiceId || proxy?.upstreams.length)
  )
    throw invalid(`a ${kind} can have neither a destination service nor Proxy.Upstreams`);
  if (proxy) checkProxy(proxy);
}

export function checkName(what: string, name: string): void {
  if (name === '') throw invalid(`${what} is required`);
  if (/\p{Cc}/u.test(name)) throw invalid(`${what} cannot hold a control character`);
}

export function checkMeta(field: string, meta: Readonly<Record<string, string>>, exempt?: string): void {
  const pairs = Object.entries(meta);
  if (pairs.length > MAX_META_PAIRS) throw invalid(`${field} has more than ${MAX_META_PAIRS} keys`);
  for (const [key, value] of pairs) {
    if (!/^[\w-]{1,128}$/.test(key))
      throw invalid(`the key ${quote(key)} of ${field} must be 1 to 128 letters, digits, hyphens and underscores`);
    if (key.startsWith('consul-') && key !== exempt)
      throw invalid(`the key ${quote(key)} of ${field} has the reserved prefix "consul-"`);
    if (Buffer.byteLength(value) > MAX_META_VALUE_BYTES)
      throw invalid(`${field}[${quote(key)}] is longer than ${MAX_META_VALUE_BYTES} bytes`);
  }
}

function checkProxy({ mode, meshGatewayMode, upstreams, exposedPaths }: ProxyData): void {
  oneOf('Proxy.Mode', mode, ['', 'direct', 'transparent']);
  oneOf('Proxy.MeshGateway.Mode', meshGatewayMode, MESH_GATEWAY_MODES);
  const taken = new Set<string>();
  const claim = (field: string, what: string, ...parts: unknown[]): void => {
    const key = JSON.stringify([what, ...parts]);
    if (taken.has(key)) throw invalid(`${field} has the same ${what} as an earlier one`);
    taken.add(key);
  };
  for (const [position, upstream] of upstreams.entries()) {
    const field = `Proxy.Upstreams[${position}]`;
    const { destinationType: type, destinationName: name, localBindPort: port, localBindSocketPath: path } = upstream;
    oneOf(`${field}.DestinationType`, type, ['', 'service', 'prepared_query']);
    oneOf(`${field}.MeshGateway.Mode`, upstream.meshGatewayMode, MESH_GATEWAY_MODES);
    if (name === '' || name === '*') throw invalid(`${field}.DestinationName is required, and cannot be "*"`);
    if ((port === 0) === (path === '')) throw invalid(`${field} needs either LocalBindPort or LocalBindSocketPath`);
    const { destinationNamespace, destinationPartition, destinationPeer, datacenter } = upstream;
    claim(
      field,
      'destination',
      type || 'service',
      name,
      destinationNamespace,
      destinationPartition,
      destinationPeer,
      datacenter,
    );
    claim(field, 'local address', upstream.localBindAddress || '127.0.0.1', port, path);
  }
  for (const [position, { path, protocol, listenerPort }] of exposedPaths.entries()) {
    const field = `Proxy.Expose.Paths[${position}]`;
    if (path === '' || listenerPort === 0) throw invalid(`${field} needs a Path and a ListenerPort`);
    oneOf(`${field}.Protocol`, protocol.toLowerCase(), ['', 'http', 'http2']);
    claim(field, 'ListenerPort', listenerPort);
  }
}

export function oneOf(field: string, value: string, choices: readonly string[]): void {
  if (choices.includes(value)) return;
  throw invalid(`${field} is ${quote(value)}, and must be one of: ${choices.filter(Boolean).join(', ')}`);
}
