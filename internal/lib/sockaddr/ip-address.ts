import { isIP } from 'node:net';
import { invalid, quote } from '../errors.js';
import { canonicalIp } from '../net/address.js';

/** An address, with the length of its network's prefix. */
export interface IpAddress {
  readonly width: 32 | 128;
  readonly value: bigint;
  readonly prefix: number;
}

/** Reads an address, with or without "/PREFIX". */
export function parseIp(text: string): IpAddress {
  const [, given = '', bits] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const width = isIP(given) === 4 ? 32 : 128;
  const prefix = Number(bits ?? width);
  if (!isIP(given) || prefix > width) throw invalid(`${quote(text)} is not an IP address or a network`);
  const [head = '', tail] = given.replace(/%.*/, '').split('::');
  const [before, after] = [hexOf(head), hexOf(tail ?? '')];
  return { width, prefix, value: BigInt(`0x${before.padEnd(width / 4 - after.length, '0')}${after}`) };
}

function hexOf(groups: string): string {
  const octets = (dotted: string): string => Buffer.from(dotted.split('.').map(Number)).toString('hex');
  return (groups.match(/[^:]+/g) ?? [])
    .map((each) => (each.includes('.') ? octets(each) : each.padStart(4, '0')))
    .join('');
}

export function sizeOf({ width, prefix }: Pick<IpAddress, 'width' | 'prefix'>): bigint {
  return 1n << BigInt(width - prefix);
}

/** The first address of its network. */
export function networkOf(ip: IpAddress): bigint {
  return ip.value - (ip.value % sizeOf(ip));
}

/** Whether the address, with all of its own network, is inside `network`. */
export function contains(network: IpAddress, ip: IpAddress): boolean {
  return network.width === ip.width && network.prefix <= ip.prefix && isIn(network, ip);
}

export function isIn(network: IpAddress, { width, value }: IpAddress): boolean {
  return network.width === width && networkOf({ ...network, value }) === networkOf(network);
}

/** The text forms of an address, by go-sockaddr's names for them. */
export function attributesOf(ip: IpAddress): Record<string, string> {
  const { width, value, prefix } = ip;
  const hex = (number: bigint): string => number.toString(16).padStart(width / 4, '0');
  const octets = (number: bigint): number[] => [...Buffer.from(hex(number), 'hex')];
  const text = (number: bigint): string =>
    width === 32 ? octets(number).join('.') : (canonicalIp(hex(number).replace(/.{4}(?!$)/g, '$&:')) ?? '');
  const [first, size] = [networkOf(ip), sizeOf(ip)];
  // An IPv4 network of more than two addresses reserves its first and its last.
  const reserved = width === 32 && size > 2n ? 1n : 0n;
  return {
    address: text(value),
    binary: value.toString(2).padStart(width, '0'),
    broadcast: width === 32 ? text(first + size - 1n) : '',
    first_usable: text(first + reserved),
    hex: hex(value),
    host: text(value),
    last_usable: text(first + size - 1n - reserved),
    mask_bits: String(prefix),
    netmask: text((1n << BigInt(width)) - size),
    network: text(first),
    octets: octets(value).join(' '),
    port: '0',
    size: String(size),
    string: prefix === width ? text(value) : `${text(value)}/${prefix}`,
    type: width === 32 ? 'IPv4' : 'IPv6',
    uint32: width === 32 ? String(value) : '',
    uint128: width === 128 ? String(value) : '',
  };
}
