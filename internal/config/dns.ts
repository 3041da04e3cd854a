import { type DnsConfig, LONGEST_TTL, ttlOf } from '../dns/config.js';
import {
  block,
  boolean,
  checked,
  duration,
  durationOrZero,
  flatList,
  integer,
  map,
  matching,
  one,
  string,
  type Values,
} from '../lib/config/setting.js';
import { invalid } from '../lib/errors.js';
import { isAnyAddress, splitHostPort } from '../lib/net/address.js';
import { type Machine, wordsOf } from './addresses.js';

const TEN_YEARS_MS = 87_600 * 3_600_000;
/** More would seldom fit in 512 bytes. */
const MOST_UDP_ANSWERS = 8;

const seconds = integer(0, LONGEST_TTL);
const ttl = (value: unknown): number => ttlOf(durationOrZero(value));

const domainName = matching(/^(?=.{0,128}$)([\w-]{1,63}(\.[\w-]{1,63})*\.?)?$/, 'a domain name, such as "consul"');
const domain = (value: unknown): string => domainName(value).toLowerCase().replace(/\.$/, '');

function recursor(text: string): ReturnType<typeof splitHostPort> {
  const endpoint = splitHostPort(text, 53);
  if (endpoint.port === 0 || isAnyAddress(endpoint.host)) throw new Error('nothing can be sent there');
  return endpoint;
}

export const dnsSettings = (machine: Machine) => ({
  domain: one(domain, 'consul'),
  alt_domain: one(domain),
  recursors: flatList(checked('is invalid', (text) => wordsOf(text, machine).map(recursor))),
  translate_wan_addrs: one(boolean, false),
  dns_config: block({
    allow_stale: one(boolean, true),
    max_stale: one(durationOrZero, TEN_YEARS_MS),
    use_cache: one(boolean, false),
    cache_max_age: one(durationOrZero, 0),
    node_ttl: one(ttl, 0),
    service_ttl: map((name) => string(name).toLowerCase(), ttl),
    only_passing: one(boolean, false),
    enable_truncate: one(boolean, false),
    disable_compression: one(boolean, false),
    udp_answer_limit: one(integer(0), 3),
    a_record_limit: one(integer(0), 0),
    enable_additional_node_meta_txt: one(boolean, true),
    recursor_strategy: one(matching(/^(sequential|random)$/, 'sequential or random'), 'sequential'),
    recursor_timeout: one(duration, 2000),
    soa: block({
      refresh: one(seconds, 3600),
      retry: one(seconds, 600),
      expire: one(seconds, 86_400),
      min_ttl: one(seconds, 0),
    }),
    prefer_namespace: one(boolean, false),
  }),
});

type Given = Values<ReturnType<typeof dnsSettings>>;

export function dnsOf(
  { domain, alt_domain: other, recursors, dns_config: given, translate_wan_addrs: translatesAddresses }: Given,
  datacenter: string,
): DnsConfig {
  if (domain === '') throw invalid('domain cannot be empty');
  if (other && new RegExp(`^(service|connect|node|query|addr|${datacenter})(\\.|$)`).test(other))
    throw invalid('alt_domain cannot start with a kind of name, such as "service", or with the datacenter');
  return {
    datacenter,
    translatesAddresses,
    domains: other ? [domain, other] : [domain],
    nodeTtl: given.node_ttl,
    serviceTtls: given.service_ttl,
    soa: { refresh: given.soa.refresh, retry: given.soa.retry, expire: given.soa.expire, minTtl: given.soa.min_ttl },
    prefersNamespace: given.prefer_namespace,
    onlyPassing: given.only_passing,
    setsTruncated: given.enable_truncate,
    compresses: !given.disable_compression,
    udpAnswerLimit: Math.min(given.udp_answer_limit || MOST_UDP_ANSWERS, MOST_UDP_ANSWERS),
    addressLimit: given.a_record_limit || Number.POSITIVE_INFINITY,
    addsNodeMeta: given.enable_additional_node_meta_txt,
    allowStale: given.allow_stale || given.use_cache,
    maxStaleMs: given.max_stale || TEN_YEARS_MS,
    cachedMs: given.use_cache ? given.cache_max_age || Number.POSITIVE_INFINITY : undefined,
    recursors,
    shufflesRecursors: given.recursor_strategy === 'random',
    recursorTimeoutMs: given.recursor_timeout,
  };
}
