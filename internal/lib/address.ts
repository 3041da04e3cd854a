import { BlockList, isIP, isIPv6 } from 'node:net';
import { invalid, quote } from './errors.js';

export function joinHostPort(host: string, port: number): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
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

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIPv6(address) ? 'ipv6' : 'ipv4';
}
