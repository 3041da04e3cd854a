// The criteria of `include`, `exclude` and `sort`.
import { invalid, quote } from '../errors.js';
import { compilePattern } from '../text/regexp.js';
import type { InterfaceAddress } from './interfaces.js';
import { attributesOf, contains, isIn, parseIp } from './ip-address.js';

type Test = (address: InterfaceAddress) => boolean;
type Order = (a: InterfaceAddress, b: InterfaceAddress) => number;

function within(networks: string): Test {
  const parsed = networks.trim().split(/\s+/).map(parseIp);
  return (address) => parsed.some((network) => isIn(network, address));
}

const RFC_1918 = '10.0.0.0/8 172.16.0.0/12 192.168.0.0/16';
const RFC_5737 = '192.0.2.0/24 198.51.100.0/24 203.0.113.0/24';
/** The special-purpose networks of RFC 6890 from which a router forwards nothing. */
const NOT_FORWARDED = `0.0.0.0/8 127.0.0.0/8 169.254.0.0/16 192.0.0.0/24 ${RFC_5737} 240.0.0.0/4
  ::/127 ::ffff:0:0/96 2001:db8::/32 2001:10::/28 fe80::/10`;

export const isSpecialPurpose = within(`${NOT_FORWARDED} ${RFC_1918} 100.64.0.0/10 192.88.99.0/24 198.18.0.0/15
  64:ff9b::/96 100::/64 2001::/23 2002::/16 fc00::/7`);
const isNotForwarded = within(NOT_FORWARDED);
export const isForwardable: Test = (address) => !isNotForwarded(address);

const RFCS: Readonly<Record<string, Test>> = {
  1122: within('0.0.0.0/8 127.0.0.0/8'),
  1918: within(RFC_1918),
  2544: within('198.18.0.0/15'),
  3849: within('2001:db8::/32'),
  3927: within('169.254.0.0/16'),
  4193: within('fc00::/7'),
  4291: within('::/127 ::ffff:0:0/96 fe80::/10 ff00::/8'),
  5737: within(RFC_5737),
  6598: within('100.64.0.0/10'),
  6890: isSpecialPurpose,
};

export const isLinkLocal = within('169.254.0.0/16 fe80::/10');
const isNotGlobal = within('0.0.0.0/32 127.0.0.0/8 224.0.0.0/4 255.255.255.255/32 ::/127 ff00::/8');
const hasFlag =
  (flag: string): Test =>
  ({ flags }) =>
    flags.includes(flag);

const FLAGS: Readonly<Record<string, Test>> = {
  ...Object.fromEntries(
    ['up', 'down', 'broadcast', 'loopback', 'multicast', 'point-to-point'].map((flag) => [flag, hasFlag(flag)]),
  ),
  forwardable: isForwardable,
  'global unicast': (address) => !isNotGlobal(address) && !isLinkLocal(address),
  'interface-local multicast': within('ff01::/16'),
  'link-local multicast': within('224.0.0.0/24 ff02::/16'),
  'link-local unicast': isLinkLocal,
  unspecified: within('0.0.0.0/32 ::/128'),
};

const TYPES: Readonly<Record<string, Test>> = {
  ip: () => true,
  ipv4: ({ width }) => width === 32,
  ipv6: ({ width }) => width === 128,
  unix: () => false,
};

/** Alternatives are separated by "|". */
function anyOf(testOf: (text: string) => Test): (text: string) => Test {
  return (text) => {
    const tests = text.split('|').map((each) => testOf(each.trim()));
    return (address) => tests.some((test) => test(address));
  };
}

function matching(textOf: (address: InterfaceAddress) => string | undefined): (source: string) => Test {
  return (source) => {
    const pattern = compilePattern(source);
    return (address) => pattern.test(textOf(address) ?? '');
  };
}

function allFlags(text: string): Test {
  const tests = text.split('|').map((flag) => choose('flag', FLAGS, flag));
  return (address) => tests.every((test) => test(address));
}

const anyRfc = anyOf((number) => choose('RFC', RFCS, number));

const SELECTORS: Readonly<Record<string, (text: string) => Test>> = {
  address: matching((address) => attributesOf(address).string),
  flag: allFlags,
  flags: allFlags,
  name: matching(({ name }) => name),
  network: anyOf((text) => {
    const network = parseIp(text);
    return (address) => contains(network, address);
  }),
  port: matching(() => '0'),
  rfc: anyRfc,
  rfcs: anyRfc,
  size: anyOf((text) => {
    if (!/^\d+$/.test(text)) throw invalid(`a size is a number of bits, and not ${quote(text)}`);
    return (address) => address.prefix === Number(text);
  }),
  type: anyOf((type) => choose('type', TYPES, type)),
};

export function selectorOf(name: string, text: string): Test {
  return choose('selector', SELECTORS, name)(text);
}

const compare = <T>(a: T, b: T): number => (a < b ? -1 : Number(a > b));

/** Addresses and sizes of different families are not compared, which leaves their order to the next criterion. */
const ORDERS: Readonly<Record<string, Order>> = {
  address: (a, b) => (a.width === b.width ? compare(a.value, b.value) : 0),
  default: (a, b) => compare(b.isDefault, a.isDefault),
  name: (a, b) => compare(a.name, b.name),
  port: () => 0,
  private: (a, b) => compare(isSpecialPurpose(b), isSpecialPurpose(a)),
  size: (a, b) => (a.width === b.width ? a.prefix - b.prefix : 0),
  type: (a, b) => a.width - b.width,
};

/** `criteria` is a list such as "default,-type,size". */
export function sorted(addresses: readonly InterfaceAddress[], criteria: string): InterfaceAddress[] {
  const orders = criteria.split(',').map((criterion): Order => {
    const order = choose('sort order', ORDERS, criterion.trim().replace(/^[+-]/, ''));
    return criterion.trim().startsWith('-') ? (a, b) => order(b, a) : order;
  });
  return addresses.toSorted((a, b) => orders.reduce((result, order) => result || order(a, b), 0));
}

/** Names match in any letter case. */
export function choose<T>(what: string, choices: Readonly<Record<string, T>>, name: string): T {
  const key = name.trim().toLowerCase();
  if (Object.hasOwn(choices, key)) return choices[key] as T;
  throw invalid(`unknown ${what} ${quote(name)}: it is one of ${Object.keys(choices).join(', ')}`);
}
