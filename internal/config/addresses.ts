import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import { invalid, quote } from '../lib/errors.js';
import { matchNetworks } from '../lib/net/address.js';

const isPrivate = matchNetworks(['10.0.0.0/8', '100.64.0.0/10', '172.16.0.0/12', '192.168.0.0/16', 'fc00::/7']);
const TEMPLATE = /\{\{([^{}]*)\}\}/g;

/** Parses IP addresses that are separated by spaces. The most common of Consul's address templates are accepted too. */
export function parseAddresses(text: string): string[] {
  const addresses = text
    .replace(TEMPLATE, (_, call: string) => expand(call.trim()))
    .trim()
    .split(/\s+/);
  return [...new Set(addresses.map(parseLiteral))];
}

export function parseAddress(text: string): string {
  const [address, another] = parseAddresses(text);
  if (address === undefined || another !== undefined) throw invalid('it takes exactly one address');
  return address;
}

export function hasPrivateAddress(): boolean {
  return interfaceAddresses(undefined, 'IPv4').some(isPrivate);
}

/** The address to advertise for a machine that listens on all its addresses. */
export function soleAddress(family: 'IPv4' | 'IPv6'): string {
  const found = interfaceAddresses(undefined, family).filter((address) =>
    family === 'IPv4' ? isPrivate(address) : !/^(::1$|fe80)/.test(address),
  );
  if (found[0] === undefined || found.length > 1) {
    throw invalid(`this machine has ${found.length} usable ${family} addresses: choose one with -bind or -advertise`);
  }
  return found[0];
}

function parseLiteral(text: string): string {
  const address = text.replace(/^\[(.*)\]$/, '$1');
  if (!isIP(address)) throw invalid(`${quote(text)} is not an IP address`);
  return address;
}

function expand(call: string): string {
  const name = /^GetInterfaceIP\s+["`](.+)["`]$/.exec(call)?.[1];
  if (!name && call !== 'GetPrivateIP')
    throw invalid('the templates are {{ GetPrivateIP }} and {{ GetInterfaceIP "NAME" }}');
  const address = name ? interfaceAddresses(name, 'IPv4')[0] : interfaceAddresses(undefined, 'IPv4').find(isPrivate);
  if (!address) throw invalid(`this machine has no address for {{ ${call} }}`);
  return address;
}

function interfaceAddresses(name: string | undefined, family: 'IPv4' | 'IPv6'): string[] {
  return Object.entries(networkInterfaces())
    .flatMap(([each, addresses = []]) => (name === undefined || each === name ? addresses : []))
    .filter((info) => info.family === family)
    .map((info) => info.address);
}
