import { invalid, orInvalid, quote } from '../../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { type Json, stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { joinHostPort, socketPathOf, splitHostPort } from '../../lib/net/address.js';
import { type BootstrapPlan, bootstrapOf } from '../../xds/bootstrap.js';
import { printError } from '../command.js';
import { type ConnectionFlags, resolveConnection } from '../connection.js';
import { type FlagValues, flag } from '../flags.js';

const USUAL_PORT = 8502;
const { string, integer } = shape;

export const bootstrapFlags = {
  'admin-bind': flag.string('ADDRESS', "Where Envoy's admin interface listens (default: 127.0.0.1:19000)"),
  'grpc-addr': flag.string(
    'ADDRESS',
    "The agent's gRPC address: HOST:PORT, with https:// for TLS, or unix://PATH (CONSUL_GRPC_ADDR; default: its port on 127.0.0.1)",
  ),
  'grpc-ca-file': flag.string(
    'FILE',
    'The certificate authority to trust there (CONSUL_GRPC_CACERT; default: that for HTTPS)',
  ),
  'grpc-ca-path': flag.string('DIR', 'A directory of them (CONSUL_GRPC_CAPATH)'),
  'admin-access-log-path': flag.string('FILE', 'Where Envoy logs the requests to its admin interface'),
  'envoy-ready-bind-address': flag.string('IP', 'Where Envoy answers /ready'),
  'envoy-ready-bind-port': flag.uint64('PORT', 'The port for that'),
  'prometheus-scrape-path': flag.string('PATH', 'The path of envoy_prometheus_bind_addr (default: /metrics)'),
  'prometheus-backend-port': flag.uint64('PORT', "A port on loopback that answers there in Envoy's place"),
};

const registration = lenient({
  Kind: string,
  Service: string,
  Namespace: string,
  Datacenter: string,
  Proxy: lenient({ DestinationServiceName: string, Config: (value: Json | undefined) => value }),
});

const description = lenient({ DebugConfig: lenient({ GRPCPort: integer, GRPCTLSPort: integer }) });

/** Envoy's bootstrap file for a proxy that is registered. It holds the token. An ingress gateway answers /ready on `gatewayAddress`. */
export async function bootstrapFor(
  api: HttpApi,
  proxyId: string,
  flags: ConnectionFlags & FlagValues<typeof bootstrapFlags>,
  gatewayAddress?: string,
): Promise<string> {
  const { 'envoy-ready-bind-address': readyHost, 'envoy-ready-bind-port': readyPort } = flags;
  if (Boolean(readyHost) !== Boolean(readyPort))
    throw invalid('-envoy-ready-bind-address and -envoy-ready-bind-port go together');
  const own = registration(await api.call('GET', `/v1/agent/service/${proxyId}`), 'the registration');
  if (own.Kind === '') throw invalid(`the service ${quote(proxyId)} is neither a proxy nor a gateway`);
  const { headers } = await resolveConnection(flags);
  const admin = orInvalid('-admin-bind', () =>
    splitHostPort((flags['admin-bind'] ?? '127.0.0.1').replace(/^localhost\b/, '127.0.0.1'), 19_000),
  );
  if (gatewayAddress && own.Kind !== 'ingress-gateway')
    printError('Warning: without -register, -address has an effect only on an ingress gateway');
  const plan = {
    proxyId,
    service: own.Proxy.DestinationServiceName || own.Service,
    namespace: own.Namespace || 'default',
    datacenter: own.Datacenter,
    token: headers['X-Consul-Token'] ?? '',
    agent: await agentOf(api, flags),
    admin,
    adminAccessLog: flags['admin-access-log-path'],
    readyAddress: readyHost
      ? joinHostPort(readyHost, Number(readyPort))
      : own.Kind === 'ingress-gateway'
        ? gatewayAddress
        : undefined,
    prometheus: { path: flags['prometheus-scrape-path'], backendPort: Number(flags['prometheus-backend-port'] ?? 0) },
    config: own.Proxy.Config,
  };
  return stringifyJson(bootstrapOf(plan), '  ');
}

async function agentOf(
  api: HttpApi,
  flags: ConnectionFlags & FlagValues<typeof bootstrapFlags>,
): Promise<BootstrapPlan['agent']> {
  const caFile = flags['grpc-ca-file'] || process.env.CONSUL_GRPC_CACERT;
  const caPath = flags['grpc-ca-path'] || process.env.CONSUL_GRPC_CAPATH;
  // An agent with a certificate for HTTPS has it for gRPC too, unless the address says otherwise.
  const expectsTls = Boolean(caFile || caPath) || (await resolveConnection(flags)).url.startsWith('https:');
  const given = flags['grpc-addr'] || process.env.CONSUL_GRPC_ADDR || (await reportedAddress(api, expectsTls));
  const [, scheme, rest = ''] = /^(?:(\w+):\/\/)?(.*)$/s.exec(given) ?? [];
  const socketPath = socketPathOf(given);
  if (scheme && !/^https?$/.test(scheme) && !socketPath)
    throw invalid(`the gRPC address ${quote(given)} is HOST:PORT, with https:// for TLS, or unix://PATH`);
  const address = socketPath ? { socketPath } : orInvalid('the gRPC address', () => splitHostPort(rest, USUAL_PORT));
  // Nomad passes a socket, which leads to the agent's port. It gives an authority for gRPC only if that port has TLS.
  const isSecure = socketPath ? Boolean(caFile || caPath) : scheme ? scheme === 'https' : expectsTls;
  if (!isSecure) return address;
  const forGrpc = caFile || caPath ? { 'ca-file': caFile ?? '', 'ca-path': caPath ?? '' } : {};
  const { options } = await resolveConnection({ ...flags, ...forGrpc, 'http-addr': 'https://agent' });
  const ca = [options.ca ?? []].flat().join('\n');
  if (!ca) throw invalid('TLS to the gRPC port needs -grpc-ca-file or -ca-file');
  return { ...address, tls: { ca, cert: String(options.cert ?? ''), key: String(options.key ?? '') } };
}

async function reportedAddress(api: HttpApi, expectsTls: boolean): Promise<string> {
  // A service's token seldom has the permission.
  const self = await api
    .call('GET', '/v1/agent/self')
    .catch((error: unknown) =>
      error instanceof HttpStatusError && error.status === 403 ? undefined : Promise.reject(error),
    );
  if (self === undefined) return `127.0.0.1:${USUAL_PORT}`;
  const { GRPCPort: plain, GRPCTLSPort: secure } = description(self, 'the agent').DebugConfig;
  if (secure > 0 && (expectsTls || plain <= 0)) return `https://127.0.0.1:${secure}`;
  if (plain <= 0)
    throw invalid('the agent names no gRPC port: set its ports.grpc or ports.grpc_tls, or give -grpc-addr');
  return `127.0.0.1:${plain}`;
}
