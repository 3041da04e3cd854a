// Where traffic for a service ends up, once redirects and default subsets have been followed.
import type { DiscoveryChain, DiscoveryChain_Target } from '../../../../gen/praetor/mesh/v1/derived_pb.js';
import type { Reference, ServiceResolver as Resolver } from '../../../../gen/praetor/mesh/v1/entries_pb.js';
import { invalid, quote } from '../../../lib/errors.js';
import { type Entries, GLOBAL, ProxyDefaults, ServiceDefaults, ServiceResolver } from '../entries/types.js';
import { ANY, type Subject } from '../subject.js';

/** Some instances of a service, in one datacenter. */
export type Place = Readonly<Omit<Reference, '$typeName'>>;

export function subjectAt({ namespace, service }: Pick<Place, 'namespace' | 'service'>): Subject {
  return { namespace, name: service };
}

export function idOf({ serviceSubset, service, namespace, datacenter }: Place): string {
  return [serviceSubset, service, namespace, datacenter].filter(Boolean).join('.');
}

/** Applies a redirect. Fields that it leaves out are kept, but the subset is dropped if the service changes. */
export function moved(from: Place, to: Partial<Place> = {}): Place {
  const [service, namespace] = [to.service || from.service, to.namespace || from.namespace];
  const isSame = service === from.service && namespace === from.namespace;
  const serviceSubset = to.serviceSubset || (isSame ? from.serviceSubset : '');
  return { service, serviceSubset, namespace, datacenter: to.datacenter?.toLowerCase() || from.datacenter };
}

/** `visit` is told of each service on the way. */
export function resolve(
  entries: Entries,
  start: Place,
  visit: (subject: Subject) => void,
): { place: Place; resolver: Resolver | undefined } {
  const passed: string[] = [];
  for (let place = start; ; ) {
    const id = idOf(place);
    if (passed.includes(id)) throw invalid(`the redirects go round in a circle: ${[...passed, id].join(' -> ')}`);
    passed.push(id);
    visit(subjectAt(place));
    const resolver = entries(ServiceResolver, subjectAt(place));
    let next = moved(place, resolver?.redirect);
    if (idOf(next) === id && place.serviceSubset === '')
      next = moved(place, { serviceSubset: resolver?.defaultSubset ?? '' });
    if (idOf(next) !== id) place = next;
    else if (place.serviceSubset === '' || Object.hasOwn(resolver?.subsets ?? {}, place.serviceSubset))
      return { place, resolver };
    else throw invalid(`the service ${quote(place.service)} has no subset ${quote(place.serviceSubset)}`);
  }
}

/** The failover targets of a target that has no healthy instance, in order. */
export function failoverPlaces(place: Place, resolver: Resolver | undefined): Place[] {
  const ways = new Map(Object.entries(resolver?.failover ?? {}));
  const way = ways.get(place.serviceSubset) ?? ways.get(ANY);
  if (!way) return [];
  const direct = way.datacenters.length > 0 ? way.datacenters.map((datacenter) => ({ ...way, datacenter })) : [way];
  return (way.targets.length > 0 ? way.targets : direct).map((reference) => moved(place, reference));
}

/** Empty if no entry says. */
export function statedProtocol(entries: Entries, subject: Subject): string {
  return (
    entries(ServiceDefaults, subject)?.protocol ||
    String(entries(ProxyDefaults, GLOBAL)?.config?.protocol ?? '').toLowerCase()
  );
}

export function protocolOf(entries: Entries, subject: Subject): string {
  return statedProtocol(entries, subject) || 'tcp';
}

/** What a proxy asks for in its TLS handshake, and what gateways route by. */
export function serverNameOf(place: Place, trustDomain: string): string {
  return `${idOf(place)}.internal.${trustDomain}`;
}

/** With the names that hold the trust domain. */
export function named(chain: DiscoveryChain, trustDomain: string): DiscoveryChain {
  const withNames = (target: DiscoveryChain_Target): DiscoveryChain_Target => {
    const name = serverNameOf(target, trustDomain);
    return { ...target, name, sni: target.sni || name };
  };
  return {
    ...chain,
    targets: Object.fromEntries(Object.entries(chain.targets).map(([id, target]) => [id, withNames(target)])),
  };
}
