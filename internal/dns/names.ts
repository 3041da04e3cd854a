// Parses what a DNS name asks for.
import { isIP } from 'node:net';
import { canonicalIp } from '../lib/net/address.js';
import { addressRecord } from './records.js';

export type Lookup = { readonly datacenter: string | undefined; readonly namespace: string } & (
  | { readonly kind: 'node' | 'query'; readonly name: string }
  | { readonly kind: 'service' | 'connect' | 'ingress'; readonly name: string; readonly tag: string }
  | { readonly kind: 'addr'; readonly address: string }
);

const KINDS = ['node', 'service', 'connect', 'ingress', 'query', 'addr'] as const;

/** Takes the labels in front of the domain, in lower case. Returns undefined if they are not a valid lookup. */
export function parseLookup(labels: readonly string[], prefersNamespace: boolean): Lookup | undefined {
  const position = Math.max(...KINDS.map((kind) => labels.lastIndexOf(kind)));
  const kind = KINDS.find((each) => each === labels[position]);
  // An RFC 2782 name may leave out "service".
  const parts = labels.slice(0, kind ? position : 2);
  const suffix = labels.slice(kind ? position + 1 : 2);
  const [first = '', second = ''] = parts;
  const isRfc2782 = parts.length === 2 && first.startsWith('_') && second.startsWith('_');
  const place = parseSuffix(suffix, prefersNamespace);
  if (!place || parts.length === 0 || !(kind || isRfc2782)) return undefined;
  const { datacenter, namespace } = place;
  if (kind === 'addr') {
    const address = parts.length === 1 ? addressOfHex(first) : undefined;
    return address ? { datacenter, namespace, kind, address } : undefined;
  }
  if (kind === 'node') return { datacenter, namespace, kind, name: parts.join('.') };
  if (kind === 'query') return { datacenter, namespace, kind, name: isRfc2782 ? first.slice(1) : parts.join('.') };
  if (isRfc2782)
    return {
      datacenter,
      namespace,
      kind: kind ?? 'service',
      name: first.slice(1),
      tag: second === '_tcp' ? '' : second.slice(1),
    };
  return {
    datacenter,
    namespace,
    kind: kind ?? 'service',
    name: parts.at(-1) ?? '',
    tag: parts.slice(0, -1).join('.'),
  };
}

/** A datacenter alone, a namespace and a datacenter, or pairs such as "east.dc" and "team.ns". */
function parseSuffix(
  labels: readonly string[],
  prefersNamespace: boolean,
): Pick<Lookup, 'datacenter' | 'namespace'> | undefined {
  const [first, second = ''] = labels;
  if (labels.length < 2)
    return prefersNamespace ? { datacenter: undefined, namespace: first ?? '' } : { datacenter: first, namespace: '' };
  if (labels.length === 2 && !['dc', 'ns', 'ap'].includes(second))
    return { datacenter: second, namespace: first ?? '' };
  const named = new Map<string | undefined, string | undefined>();
  for (let next = 0; next < labels.length; next += 2) named.set(labels[next + 1], labels[next]);
  const isKnown = [...named.keys()].every(
    (key) => key === 'dc' || key === 'ns' || (key === 'ap' && named.get(key) === 'default'),
  );
  return isKnown && named.size * 2 === labels.length
    ? { datacenter: named.get('dc'), namespace: named.get('ns') ?? '' }
    : undefined;
}

/** The address that a name under in-addr.arpa or ip6.arpa stands for. */
export function parseReverse(labels: readonly string[]): string | undefined {
  const [arpa, family, ...digits] = labels.toReversed();
  if (arpa !== 'arpa') return undefined;
  if (family === 'in-addr') return isIP(digits.join('.')) === 4 ? digits.join('.') : undefined;
  return family === 'ip6' && digits.length === 32 ? addressOfHex(digits.join('')) : undefined;
}

export function hexOfAddress(address: string): string {
  return addressRecord(undefined, 0, address).data.toString('hex');
}

function addressOfHex(hex: string): string | undefined {
  if (/^[\da-f]{8}$/.test(hex)) return Buffer.from(hex, 'hex').join('.');
  return /^[\da-f]{32}$/.test(hex) ? canonicalIp(hex.replace(/.{4}(?!$)/g, '$&:')) : undefined;
}
