export const LONGEST_TTL = 2 ** 31 - 1;

/** How the DNS port answers. All of it can be reloaded. TTLs are in seconds. */
export interface DnsConfig {
  readonly datacenter: string;
  /** In lower case, with no dot at either end. The first is the main one. */
  readonly domains: readonly [string, ...string[]];
  readonly nodeTtl: number;
  /** By a service's name, or by a prefix with "*" after it. */
  readonly serviceTtls: ReadonlyMap<string, number>;
  readonly soa: { readonly refresh: number; readonly retry: number; readonly expire: number; readonly minTtl: number };
  /** A single label in front of the domain is a namespace, and not a datacenter. */
  readonly prefersNamespace: boolean;
  /** Other datacenters' nodes and services are given at their WAN addresses. */
  readonly translatesAddresses: boolean;
  readonly onlyPassing: boolean;
  readonly setsTruncated: boolean;
  readonly compresses: boolean;
  /** For a UDP answer of 512 bytes. */
  readonly udpAnswerLimit: number;
  /** For addresses of a service, over any transport. */
  readonly addressLimit: number;
  readonly addsNodeMeta: boolean;
  readonly allowStale: boolean;
  readonly maxStaleMs: number;
  /** The maximum age of an answer in a client agent's cache. If it is undefined, the cache is not used. */
  readonly cachedMs: number | undefined;
  readonly recursors: readonly { readonly host: string; readonly port: number }[];
  readonly shufflesRecursors: boolean;
  readonly recursorTimeoutMs: number;
}

/** A duration as a TTL, in whole seconds. */
export function ttlOf(ms: number): number {
  return Math.min(LONGEST_TTL, Math.floor(ms / 1000));
}

/** The TTL that is set for the name itself, or else for its longest prefix. */
export function serviceTtl({ serviceTtls }: DnsConfig, service: string): number {
  const name = service.toLowerCase();
  let ttl = serviceTtls.get(name);
  for (let length = name.length; ttl === undefined && length >= 0; length--)
    ttl = serviceTtls.get(`${name.slice(0, length)}*`);
  return ttl ?? 0;
}
