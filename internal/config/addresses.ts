// Addresses in the configuration, and the templates that find them on the machine.
import { createHash } from 'node:crypto';
import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import { checked, one, type Scalar, type Setting } from '../lib/config/setting.js';
import { invalid, quote } from '../lib/errors.js';
import { matchNetworks, socketPathOf } from '../lib/net/address.js';
import { expandTemplate } from '../lib/sockaddr/functions.js';
import { readInterfaces } from '../lib/sockaddr/interfaces.js';

type Family = 'IPv4' | 'IPv6';

/** The machine that a configuration is for. */
export interface Machine {
  expand(template: string, family?: Family): string;
  /** The address to advertise if the agent listens on all addresses. */
  soleAddress(family: Family): string;
  hasPrivateAddress(): boolean;
}

const isPrivate = matchNetworks(['10.0.0.0/8', '100.64.0.0/10', '172.16.0.0/12', '192.168.0.0/16', 'fc00::/7']);
const EXAMPLES = { IPv4: '192.0.2.', IPv6: '2001:db8::' };
/** Linux allows 107 bytes, and macOS 103. Node.js 20 would shorten a longer path without a word. */
const MAX_SOCKET_PATH_BYTES = process.platform === 'linux' ? 107 : 103;

export const thisMachine: Machine = {
  expand(template) {
    const text = expandTemplate(template, readInterfaces()).trim();
    if (text === '') throw invalid(`this machine has no address for ${template}`);
    return text;
  },
  soleAddress(family) {
    const found = addressesOf(family).filter((address) =>
      family === 'IPv4' ? isPrivate(address) : !/^(::1$|fe80)/.test(address),
    );
    if (found[0] === undefined || found.length > 1)
      throw invalid(`this machine has ${found.length} usable ${family} addresses: choose one with -bind or -advertise`);
    return found[0];
  },
  hasPrivateAddress: () => addressesOf('IPv4').some(isPrivate),
};

/** For `praetor validate`, which may run anywhere. A template is checked, and is then taken to give one address. */
export const anyMachine: Machine = {
  expand(template, family = 'IPv4') {
    expandTemplate(template, []);
    // Different templates are taken to give different addresses.
    const numberOf = (actions: string): number => createHash('sha256').update(actions).digest().readUInt8();
    return template.replace(/\{\{.*\}\}/s, (actions) => EXAMPLES[family] + numberOf(actions));
  },
  soleAddress: (family) => `${EXAMPLES[family]}1`,
  hasPrivateAddress: () => true,
};

/** The words of a text, once its templates have been expanded. */
export function wordsOf(text: string, machine: Machine, family?: Family): string[] {
  return [...new Set((text.includes('{{') ? machine.expand(text, family) : text).match(/\S+/g))];
}

/** Exactly one IP address. */
export function address(machine: Machine, family?: Family): Scalar<string> {
  return checked('is invalid', (text) => {
    const [only, another] = wordsOf(text, machine, family).map(parseLiteral);
    if (only === undefined || another !== undefined)
      throw invalid(`it takes exactly one address${another ? `, and has ${only} and ${another}` : ''}`);
    if (family && `IPv${isIP(only)}` !== family) throw invalid(`${only} is not an ${family} address`);
    return only;
  });
}

/** IP addresses that are separated by spaces and, if `takesSockets`, Unix sockets as "unix://PATH". */
export function addresses(machine: Machine, takesSockets = false): Scalar<string[]> {
  return checked('is invalid', (text) =>
    wordsOf(text, machine).map((word) => {
      const path = socketPathOf(word);
      if (path === undefined) return parseLiteral(word);
      if (!takesSockets) throw invalid('only addresses.http, .https, .grpc and .grpc_tls take a Unix socket');
      if (path === '' || Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES)
        throw invalid(`the path of a Unix socket is 1 to ${MAX_SOCKET_PATH_BYTES} bytes long`);
      return word;
    }),
  );
}

/**
 * Reads only the value that counts, because a template that was overridden may find nothing on this machine. An empty
 * text, which generated files often have, leaves the key unset.
 */
export function last<T>(scalar: Scalar<T>): Setting<T | undefined> {
  const unlessBlank: Scalar<T | undefined> = (value) =>
    typeof value === 'string' && value.trim() === '' ? undefined : scalar(value);
  return (written, key, warn) => one(unlessBlank)(written.slice(-1), key, warn);
}

function parseLiteral(text: string): string {
  const bare = text.replace(/^\[(.*)\]$/, '$1');
  if (!isIP(bare)) throw invalid(`${quote(text)} is not an IP address`);
  return bare;
}

function addressesOf(family: Family): string[] {
  return Object.values(networkInterfaces())
    .flatMap((all = []) => all.filter((info) => info.family === family))
    .map((info) => info.address);
}
