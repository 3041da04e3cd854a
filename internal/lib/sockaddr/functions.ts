// The functions of go-sockaddr's templates. docs/configuration.md lists them.
import { invalid, quote } from '../errors.js';
import type { InterfaceAddress } from './interfaces.js';
import { attributesOf, networkOf, parseIp, sizeOf } from './ip-address.js';
import { choose, isForwardable, isLinkLocal, isSpecialPurpose, selectorOf, sorted } from './selectors.js';
import { evaluate, type Functions, isTrue, textOf, type Value } from './template.js';

type Given = Value<InterfaceAddress>;
type Addresses = readonly InterfaceAddress[];

const BLANK: InterfaceAddress = { ...parseIp('0.0.0.0'), name: '', flags: [], isDefault: false };

/** Evaluates an address template, for a machine with these addresses. */
export function expandTemplate(text: string, all: Addresses): string {
  return evaluate(text, { ...sourcesOf(all), ...filters, ...builtIns }, all);
}

function sourcesOf(all: Addresses): Functions<InterfaceAddress> {
  const usable = sorted(all.filter(isForwardable), 'default,type,size');
  const [inside, outside] = [usable.filter(isSpecialPurpose), usable.filter((each) => !isSpecialPurpose(each))];
  const first = (addresses: Addresses): string => joined(addresses.slice(0, 1), 'address', '');
  const every = (addresses: Addresses): string => joined(sorted(addresses, 'type,size'), 'address', ' ');
  // The name is a regular expression, but an interface with exactly that name wins: "eth0" is not to find "veth0".
  const named = (name: Given): Addresses => {
    const exact = all.filter((each) => each.name === name);
    return sorted(exact.length > 0 ? exact : all.filter(selectorOf('name', textOf(name))), 'type,size');
  };
  return {
    GetAllInterfaces: () => all,
    GetDefaultInterfaces: () => all.filter(({ isDefault }) => isDefault),
    GetPrivateInterfaces: () => inside,
    GetPublicInterfaces: () => outside,
    GetPrivateIP: () => first(inside),
    GetPrivateIPs: () => every(inside),
    GetPublicIP: () => first(outside),
    GetPublicIPs: () => every(outside),
    GetInterfaceIP: (name) => first(named(name).filter((each) => !isLinkLocal(each))),
    GetInterfaceIPs: (name) => every(named(name)),
  };
}

const attr = (name: Given, given: Given): string => joined(listOf(given).slice(0, 1), textOf(name), '');

const filters: Functions<InterfaceAddress> = {
  include: (name, text, given) => listOf(given).filter(selectorOf(textOf(name), textOf(text))),
  exclude(name, text, given) {
    const matches = selectorOf(textOf(name), textOf(text));
    return listOf(given).filter((each) => !matches(each));
  },
  sort: (criteria, given) => sorted(listOf(given), textOf(criteria)),
  unique(name, given) {
    const read = attributeNamed(choose('attribute', { address: 'string', name: 'name' }, textOf(name)));
    return listOf(given).filter((each, at, all) => at === 0 || read(each) !== read(all[at - 1] ?? each));
  },
  limit: (count, given) => listOf(given).slice(0, Math.max(0, Number(integerOf(count)))),
  offset: (count, given) => listOf(given).slice(Number(integerOf(count))),
  math(name, operand, given) {
    const [operate, number] = [choose('operation', OPERATIONS, textOf(name)), integerOf(operand)];
    return listOf(given).map((each) => ({ ...each, ...operate(each, number) }));
  },
  attr,
  Attr: attr,
  join: (name, separator, given) => joined(listOf(given), textOf(name), textOf(separator)),
};

const builtIns: Functions<InterfaceAddress> = {
  and: (...args) => args.find((each) => !isTrue(each)) ?? args.at(-1) ?? false,
  or: (...args) => args.find(isTrue) ?? args.at(-1) ?? false,
  not: (value) => !isTrue(value),
  eq: (a, b) => a === b,
  ne: (a, b) => a !== b,
  gt: (a, b) => integerOf(a) > integerOf(b),
  ge: (a, b) => integerOf(a) >= integerOf(b),
  le: (a, b) => integerOf(a) <= integerOf(b),
  true: () => true,
  false: () => false,
  lt: (a, b) => integerOf(a) < integerOf(b),
  len: (value) => (typeof value === 'string' ? value : listOf(value)).length,
  index: (given, position) => listOf(given)[Number(integerOf(position))] ?? [],
  print: (...args) => args.map(textOf).join(''),
  printf: (...[format = '', ...args]) => textOf(format).replace(/%[svd]/g, () => textOf(args.shift() ?? '')),
};

type Operation = (address: InterfaceAddress, operand: bigint) => Partial<InterfaceAddress>;

const OPERATIONS: Readonly<Record<string, Operation>> = {
  address: ({ width, value }, step) => ({ value: BigInt.asUintN(width, value + step) }),
  // A negative step counts back from the end of the network.
  network: (ip, step) => ({ value: networkOf(ip) + BigInt.asUintN(ip.width - ip.prefix, step) }),
  mask(ip, bits) {
    if (bits < 0 || bits > ip.width) throw invalid(`a mask of this address has 0 to ${ip.width} bits`);
    return {
      value: ip.value - (ip.value % sizeOf({ ...ip, prefix: Number(bits) })),
      prefix: Math.min(ip.prefix, Number(bits)),
    };
  },
};

function attributeNamed(name: string): (address: InterfaceAddress) => string {
  const all = (address: InterfaceAddress): Record<string, string> => ({
    ...attributesOf(address),
    name: address.name,
    flags: address.flags.join('|'),
  });
  choose('attribute', all(BLANK), name);
  return (address) => choose('attribute', all(address), name);
}

function joined(addresses: Addresses, attribute: string, separator: string): string {
  return addresses.map(attributeNamed(attribute)).join(separator);
}

function listOf(value: Given): Addresses {
  if (typeof value !== 'object') throw invalid(`interfaces are needed here, not ${quote(String(value))}`);
  return [value].flat();
}

function integerOf(value: Given): bigint {
  if (!/^[+-]?\d+$/.test(textOf(value))) throw invalid(`${quote(textOf(value))} is not a whole number`);
  return BigInt(textOf(value));
}
