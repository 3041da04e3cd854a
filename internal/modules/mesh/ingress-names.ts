// What an ingress gateway's certificate is for.
import type { IngressGateway } from '../../../gen/praetor/mesh/v1/entries_pb.js';
import { ANY, DEFAULT } from './subject.js';

/** The DNS names for these of an entry's services. None if no listener has TLS. */
export function certifiedNames(
  { tls, listeners }: IngressGateway,
  services: readonly { readonly namespace: string; readonly hosts: readonly string[] }[],
  { domains, datacenter }: { readonly domains: readonly string[]; readonly datacenter: string },
): string[] {
  if (!tls?.enabled && !listeners.some((listener) => listener.tls?.enabled)) return [];
  const scopes = [...new Set([DEFAULT, ...services.map(({ namespace }) => namespace)])].map((each) =>
    each === DEFAULT ? '' : `${each}.`,
  );
  const wildcards = domains.flatMap((domain) =>
    scopes.flatMap((scope) => [`*.ingress.${scope}${domain}`, `*.ingress.${scope}${datacenter}.${domain}`]),
  );
  const hosts = services.flatMap(({ hosts }) => hosts).filter((name) => name !== ANY);
  return [...new Set([...wildcards, ...hosts.map((name) => name.replace(/:\d+$/, ''))])];
}
