import { splitHostPort } from '../../lib/address.js';
import { invalid, orInvalid, quote } from '../../lib/errors.js';
import type { HttpApi } from '../../lib/http-api.js';
import { type Json, stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { decodeText } from '../../lib/text.js';
import { type BootstrapPlan, bootstrapOf } from '../../xds/bootstrap.js';
import { type ConnectionFlags, resolveConnection } from '../connection.js';
import { type FlagValues, flag } from '../flags.js';
import { readInput } from '../input.js';

const { string } = shape;

export const bootstrapFlags = {
  'admin-bind': flag.string('ADDRESS', "Where Envoy's admin interface listens (default: 127.0.0.1:19000)"),
  'grpc-addr': flag.string(
    'ADDRESS',
    "The agent's gRPC address, with https:// for TLS (CONSUL_GRPC_ADDR; default: 127.0.0.1:8502)",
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
    agent: await agentOf(flags),
    admin,
    config: own.Proxy.Config,
  };
  return stringifyJson(bootstrapOf(plan), '  ');
}

async function agentOf(flags: ConnectionFlags & FlagValues<typeof bootstrapFlags>): Promise<BootstrapPlan['agent']> {
  const given = flags['grpc-addr'] || process.env.CONSUL_GRPC_ADDR || '127.0.0.1';
  const [, scheme, rest = ''] = /^(?:(\w+):\/\/)?(.*)$/s.exec(given) ?? [];
  if (scheme && !/^https?$/.test(scheme))
    throw invalid(`the gRPC address ${quote(given)} is HOST:PORT, with https:// for TLS`);
  const address = orInvalid('the gRPC address', () => splitHostPort(rest, 8502));
  const caFile = flags['grpc-ca-file'] || process.env.CONSUL_GRPC_CACERT;
  // An agent with a certificate for HTTPS has it for gRPC too, unless the address says otherwise.
  const isSecure = scheme
    ? scheme === 'https'
    : Boolean(caFile) || (await resolveConnection(flags)).url.startsWith('https:');
  if (!isSecure) return address;
  const { options } = await resolveConnection({ ...flags, 'http-addr': 'https://agent' });
  const ca = caFile ? decodeText(await readInput(caFile)) : [options.ca ?? []].flat().join('\n');
  if (!ca) throw invalid('TLS to the gRPC port needs -grpc-ca-file or -ca-file');
  return { ...address, tls: { ca, cert: String(options.cert ?? ''), key: String(options.key ?? '') } };
}
