import { invalid, quote } from '../../lib/errors.js';
import type { HttpApi } from '../../lib/http/http-api.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { type FlagValues, flag } from '../flags.js';

export const proxyFlags = {
  'proxy-id': flag.string('ID', "The ID of the proxy's own service on the agent (CONNECT_PROXY_ID)"),
  'sidecar-for': flag.string('ID', 'The ID of the service that it is the one sidecar of (CONNECT_SIDECAR_FOR)'),
};

const servicesShape = shape.map(
  lenient({ Kind: shape.string, Service: shape.string, Proxy: lenient({ DestinationServiceID: shape.string }) }),
);

type Listed = ReturnType<typeof servicesShape>[string];

/** Nothing if neither a flag nor the environment names one. */
export async function proxyIdOf(api: HttpApi, flags: FlagValues<typeof proxyFlags>): Promise<string | undefined> {
  if (flags['proxy-id'] && flags['sidecar-for']) throw invalid('give -proxy-id or -sidecar-for, not both');
  const id = flags['proxy-id'] || (flags['sidecar-for'] ? undefined : process.env.CONNECT_PROXY_ID);
  const service = flags['sidecar-for'] || process.env.CONNECT_SIDECAR_FOR;
  if (id || !service) return id || undefined;
  const isSidecar = ({ Kind, Proxy: proxy }: Listed): boolean =>
    Kind === 'connect-proxy' && proxy.DestinationServiceID.toLowerCase() === service.toLowerCase();
  return await onlyService(api, `sidecar for ${quote(service)}`, isSidecar);
}

export async function onlyService(api: HttpApi, what: string, matches: (service: Listed) => boolean): Promise<string> {
  const services = servicesShape(await api.call('GET', '/v1/agent/services'), "the agent's services");
  const [id, ...others] = Object.entries(services).flatMap(([each, service]) => (matches(service) ? each : []));
  if (id === undefined) throw invalid(`no ${what} is registered with the agent, or the token may not read it`);
  if (others.length > 0)
    throw invalid(`there is more than one ${what}: choose with -proxy-id among ${[id, ...others].join(', ')}`);
  return id;
}
