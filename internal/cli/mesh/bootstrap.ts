import { invalid, orInvalid, quote } from '../../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { type Json, stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { splitHostPort } from '../../lib/net/address.js';
import { decodeText } from '../../lib/text/decode.js';
import { type BootstrapPlan, bootstrapOf } from '../../xds/bootstrap.js';
import { type ConnectionFlags, resolveConnection } from '../connection.js';
import { type FlagValues, flag } from '../flags.js';
import { readInput } from '../input.js';

const USUAL_PORT = 8502;
const { string, integer } = shape;

export const bootstrapFlags = {
  'admin-bind': flag.string('ADDRESS', "Where Envoy's admin interface listens (default: 127.0.0.1:19000)"),
  'grpc-addr': flag.string(
    'ADDRESS',
    "The agent's gRPC address, with https:// for TLS (CONSUL_GRPC_ADDR; default: its port on 127.0.0.1)",
  ),
  'grpc-ca-file': flag.string(
    'FILE',
    'The certificate authority to trust there (CONSUL_GRPC_CACERT; default: that for HTTPS)',
  ),
};

const registration = lenient({
  Kind: string,
  Service: string,
  Namespace: string,
  Datacenter: string,
  Proxy: lenient({ DestinationServiceName: string, Config: (value: Json | undefined) => value }),
});

const description = lenient({ DebugConfig: lenient({ GRPCPort: integer, GRPCTLSPort: integer }) });

/** Envoy's bootstrap file for a proxy that is registered. It holds the token. */
export async function bootstrapFor(
  api: HttpApi,
  proxyId: string,
  flags: ConnectionFlags & FlagValues<typeof bootstrapFlags>,
): Promise<string> {
  const own = registration(await api.call('GET', `/v1/agent/service/${proxyId}`), 'the registration');
  if (own.Kind === '') throw invalid(`the service ${quote(proxyId)} is neither a proxy nor a gateway`);
  const { headers } = await resolveConnection(flags);
  const admin = orInvalid('-admin-bind', () =>
    splitHostPort((flags['admin-bind'] ?? '127.0.0.1').replace(/^localhost\b/, '127.0.0.1'), 19_000),
  );
  const plan = {
    proxyId,
    service: own.Proxy.DestinationServiceName || own.Service,
    namespace: own.Namespace || 'default',
    datacenter: own.Datacenter,
    token: headers['X-Consul-Token'] ?? '',
    agent: await agentOf(api, flags),
    admin,
    config: own.Proxy.Config,
  };
  return stringifyJson(bootstrapOf(plan), '  ');
}

async function agentOf(
  api: HttpApi,
  flags: ConnectionFlags & FlagValues<typeof bootstrapFlags>,
): Promise<BootstrapPlan['agent']> {
  const caFile = flags['grpc-ca-file'] || process.env.CONSUL_GRPC_CACERT;
  // An agent with a certificate for HTTPS has it for gRPC too, unless the address says otherwise.
  const expectsTls = Boolean(caFile) || (await resolveConnection(flags)).url.startsWith('https:');
  const given = flags['grpc-addr'] || process.env.CONSUL_GRPC_ADDR || (await reportedAddress(api, expectsTls));
  const [, scheme, rest = ''] = /^(?:(\w+):\/\/)?(.*)$/s.exec(given) ?? [];
  if (scheme && !/^https?$/.test(scheme))
    throw invalid(`the gRPC address ${quote(given)} is HOST:PORT, with https:// for TLS`);
  const address = orInvalid('the gRPC address', () => splitHostPort(rest, USUAL_PORT));
  const isSecure = scheme ? scheme === 'https' : expectsTls;
  if (!isSecure) return address;
  const { options } = await resolveConnection({ ...flags, 'http-addr': 'https://agent' });
  const ca = caFile ? decodeText(await readInput(caFile)) : [options.ca ?? []].flat().join('\n');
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
