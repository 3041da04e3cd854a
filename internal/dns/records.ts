// Records, with their data encoded once, so that an answer is put together by copying.
import { isIP } from 'node:net';
import dnsPacket from 'dns-packet';
import type { DnsConfig } from './config.js';

export const TYPE = { A: 1, NS: 2, CNAME: 5, SOA: 6, PTR: 12, TXT: 16, AAAA: 28, SRV: 33, AXFR: 252, ANY: 255 };

const MAX_TEXT_BYTES = 255;
const SRV_NUMBERS_BYTES = 6;
/** A packet's header, the root as its record's owner, and that record's type, class, TTL and length. */
const BEFORE_DATA_BYTES = 12 + 1 + 10;

export interface DnsRecord {
  /** If undefined, the owner is the name in the question. */
  readonly owner: string | undefined;
  readonly type: number;
  readonly ttl: number;
  readonly data: Buffer;
  /** A name in the data, and its offset there. A later record with that owner points to it. */
  readonly target?: { readonly name: string; readonly offset: number };
}

/** Records that are sent, or left out, together. */
export interface Group {
  readonly answers: readonly DnsRecord[];
  /** The addresses of the answer's target. Groups with one target share the array, and it is sent once. */
  readonly additionals?: readonly DnsRecord[];
  /** Optional additional records, which are sent only if everything else fits. They are shared in the same way. */
  readonly notes?: readonly DnsRecord[];
  /** A host name whose addresses are to be looked up, and the section that they go in. */
  readonly chase?: { readonly name: string; readonly section: 'answers' | 'additionals' };
}

/** Whether a name, without a final dot, can be put on the wire. */
export function isEncodable(name: string): boolean {
  return (
    Buffer.byteLength(name) <= 253 && name.split('.').every((label) => label !== '' && Buffer.byteLength(label) <= 63)
  );
}

export function encodeName(name: string): Buffer {
  return dataOf({ type: 'PTR', name: '.', data: name });
}

export function addressRecord(owner: string | undefined, ttl: number, address: string): DnsRecord {
  const type = isIP(address) === 6 ? 'AAAA' : 'A';
  return { owner, type: TYPE[type], ttl, data: dataOf({ type, name: '.', data: address.replace(/%.*/, '') }) };
}

/** A CNAME, NS or PTR record. */
export function nameRecord(owner: string | undefined, type: number, ttl: number, name: string): DnsRecord {
  return { owner, type, ttl, data: encodeName(name), target: { name, offset: 0 } };
}

export function srvRecord(ttl: number, weight: number, port: number, target: string): DnsRecord {
  const data = dataOf({ type: 'SRV', name: '.', data: { priority: 1, weight, port, target } });
  return { owner: undefined, type: TYPE.SRV, ttl, data, target: { name: target, offset: SRV_NUMBERS_BYTES } };
}

/** One for each pair, as RFC 1464 writes it. A key that starts with "rfc1035-" gives its value alone. */
export function metaRecords(
  owner: string | undefined,
  ttl: number,
  meta: Readonly<Record<string, string>>,
): DnsRecord[] {
  return Object.entries(meta).map(([key, value]) => {
    const escaped = key.replace(/[`=]/g, '`$&').replace(/^ +| +$/g, (spaces) => '` '.repeat(spaces.length));
    const text = Buffer.from(/^rfc1035-/i.test(key) ? value : `${escaped}=${value.replaceAll('`', '``')}`);
    const strings = [text.subarray(0, MAX_TEXT_BYTES)];
    for (let start = MAX_TEXT_BYTES; start < text.length; start += MAX_TEXT_BYTES)
      strings.push(text.subarray(start, start + MAX_TEXT_BYTES));
    return {
      owner,
      type: TYPE.TXT,
      ttl,
      data: Buffer.concat(strings.flatMap((each) => [Buffer.of(each.length), each])),
    };
  });
}

export function soaRecord(domain: string, { refresh, retry, expire, minTtl }: DnsConfig['soa']): DnsRecord {
  const serial = Math.floor(Date.now() / 1000);
  const soa = { mname: `ns.${domain}`, rname: `hostmaster.${domain}`, serial, refresh, retry, expire, minimum: minTtl };
  return { owner: domain, type: TYPE.SOA, ttl: minTtl, data: dataOf({ type: 'SOA', name: '.', data: soa }) };
}

// The library encodes only whole packets, and compresses no names.
function dataOf(answer: dnsPacket.Answer): Buffer {
  return Buffer.from(dnsPacket.encode({ answers: [answer] }).subarray(BEFORE_DATA_BYTES));
}
