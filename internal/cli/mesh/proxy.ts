import { invalid, quote } from '../../lib/errors.js';
import type { HttpApi } from '../../lib/http/http-api.js';
import { joinHostPort } from '../../lib/net/address.js';
import type { Plan, Upstream } from '../../proxy/plan.js';
import { runProxy } from '../../proxy/proxy.js';
import { connect } from '../api.js';
import { defineCliCommand, interruption } from '../command.js';
import { connectionFlags } from '../connection.js';
import { type FlagValues, flag } from '../flags.js';
import { logFlags, loggerFor } from '../logging.js';
import { addressIn } from './address.js';
import { proxyFlags, proxyIdOf } from './lookup.js';

const planFlags = {
  service: flag.string('NAME', 'Without a registration: the service to act as'),
  upstream: flag.strings('NAME:[IP:]PORT', 'A service, or NAME.query for a prepared query, and where to offer it'),
  listen: flag.string('ADDRESS', "Where to take the mesh's connections"),
  'service-addr': flag.string('ADDRESS', 'Where to pass them on to'),
  register: flag.switch('Register the proxy with the agent while it runs'),
  'register-id': flag.string('SUFFIX', "For the registration's ID"),
};

export const proxy = defineCliCommand({
  usage: '',
  description:
    'Runs the built-in proxy, which carries TCP connections to and from the mesh over mutual TLS, and enforces intentions.',
  flags: { ...proxyFlags, ...planFlags, ...logFlags, ...connectionFlags },
  arity: [0, 0],
  async run({ flags, given }) {
    const [api, log, signal] = [await connect(flags), await loggerFor(flags), interruption()];
    const id = await proxyIdOf(api, flags);
    const surplus = given.find(({ name }) => name in planFlags);
    if (id && surplus) throw invalid(`-${surplus.name} is for a proxy that has no registration`);
    if (id) return await runProxy(api, { id }, log, signal);
    const plan = planFrom(flags);
    const deregister = flags.register ? await register(api, plan, flags['register-id']) : undefined;
    await runProxy(api, plan, log, signal).finally(deregister);
  },
});

function planFrom({
  service,
  upstream,
  listen,
  'service-addr': local,
  register,
  'register-id': suffix,
}: FlagValues<typeof planFlags>): Plan {
  if (!service) throw invalid('give -sidecar-for, -proxy-id or -service');
  if (Boolean(listen) !== Boolean(local)) throw invalid('-listen and -service-addr go together');
  if (!listen && upstream.length === 0) throw invalid('there is nothing to do without -listen or an -upstream');
  if (suffix && !register) throw invalid('-register-id needs -register');
  const inbound =
    listen && local ? { bind: addressIn(listen, '0.0.0.0'), service: addressIn(local, '127.0.0.1') } : undefined;
  return { service, inbound, upstreams: upstream.map(upstreamIn) };
}

function upstreamIn(text: string): Upstream {
  const [, name, kind, address] = /^(.+?)(?:\.(service|query))?:(.+)$/.exec(text) ?? [];
  if (!name || !address) throw invalid(`-upstream is NAME:PORT or NAME:IP:PORT, and ${quote(text)} is not`);
  return { name, isQuery: kind === 'query', bind: addressIn(address, '127.0.0.1') };
}

async function register(
  api: HttpApi,
  { service, inbound }: Plan,
  suffix: string | undefined,
): Promise<() => Promise<unknown>> {
  if (!inbound || 'path' in inbound.bind) throw invalid('-register needs -listen and -service-addr');
  const { host, port } = inbound.bind;
  const [ID, Address] = [
    [service, 'proxy', suffix].filter(Boolean).join('-'),
    ['0.0.0.0', '::'].includes(host) ? '' : host,
  ];
  const Check = {
    Name: 'Proxy listening',
    TCP: joinHostPort(Address || '127.0.0.1', port),
    Interval: '5s',
    Status: 'passing',
    DeregisterCriticalServiceAfter: '10m',
  };
  const body = {
    Kind: 'connect-proxy',
    ID,
    Name: `${service}-proxy`,
    Address,
    Port: port,
    Proxy: { DestinationServiceName: service },
    Check,
  };
  await api.call('PUT', '/v1/agent/service/register', {}, JSON.stringify(body));
  return () => api.call('PUT', `/v1/agent/service/deregister/${ID}`);
}
