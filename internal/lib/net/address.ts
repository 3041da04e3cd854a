import { BlockList, isIP, isIPv6, SocketAddress } from 'node:net';
import { invalid, quote } from '../errors.js';

export function joinHostPort(host: string, port: number): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Reads "host", "host:port", "[host]:port" or a bare IPv6 address. */
export function splitHostPort(text: string, defaultPort: number): { host: string; port: number } {
  if (isIPv6(text)) return { host: text, port: defaultPort };
  const [, bracketed, plain, digits] = /^(?:\[([^\]]+)\]|([\w.-]+))(?::(\d{1,5}))?$/.exec(text) ?? [];
  const host = bracketed ?? plain;
  const port = Number(digits ?? defaultPort);
  if (!host || port > 65_535) throw invalid(`${quote(text)} is not a host, with or without a port`);
  return { host, port };
}

/** Compiles networks in CIDR notation into a test of addresses. */
export function matchNetworks(cidrs: readonly string[]): (address: string) => boolean {
  const networks = new BlockList();
  for (const cidr of cidrs) {
    const [, address = '', bits] = /^([^/]+)\/(\d{1,3})$/.exec(cidr) ?? [];
    if (!isIP(address) || Number(bits) > (isIPv6(address) ? 128 : 32)) {
      throw invalid(`${quote(cidr)} is not a network in CIDR notation, such as 10.0.0.0/8`);
    }
    networks.addSubnet(address, Number(bits), familyOf(address));
  }
  return (address) => isIP(address) !== 0 && networks.check(address, familyOf(address));
}

export const isLoopback = matchNetworks(['127.0.0.0/8', '::1/128']);

/** The canonical form of an IP address, or undefined for any other text. */
export function canonicalIp(text: string): string | undefined {
  const family = text === '' ? 0 : isIP(text);
  if (family === 6) return new SocketAddress({ address: text.replace(/%.*/, ''), family: 'ipv6' }).address;
  return family === 4 ? text : undefined;
}

export function isAnyAddress(address: string): boolean {
  return address === '0.0.0.0' || address === '::';
}

/** The local address to connect from, so that a peer and its firewall see the address that this machine listens on. */
export function sourceAddress(bound: string, target: string): string | undefined {
  return isAnyAddress(bound) || isIP(bound) !== isIP(target) ? undefined : bound;
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIPv6(address) ? 'ipv6' : 'ipv4';
}

/** The remote address of a connection. An IPv4-mapped IPv6 address is returned as IPv4. */
export function peerOf({ remoteAddress = '' }: { readonly remoteAddress?: string | undefined }): string {
  return remoteAddress.startsWith('::ffff:') ? remoteAddress.slice('::ffff:'.length) : remoteAddress;
}

export function isDnsName(text: string): boolean {
  return text.length <= 253 && /^(\*\.)?[\w-]{1,63}(\.[\w-]{1,63})*$/.test(text);
}

/** The path in "unix://PATH", or undefined for any other address. */
export function socketPathOf(address: string): string | undefined {
  return address.startsWith('unix://') ? address.slice('unix://'.length) : undefined;
}
