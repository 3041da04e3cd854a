// HTTPS_PROXY, HTTP_PROXY and NO_PROXY, read as Go programs read them.
//
// undici's EnvHttpProxyAgent is not used because its rules differ: it proxies loopback, knows no CIDR ranges, takes
// "*" only on its own, prefers the lower-case names, and sends HTTPS to HTTP_PROXY.
import { isIP } from 'node:net';
import { domainToASCII } from 'node:url';
import { invalid } from '../errors.js';
import { canonicalIp, isAnyAddress, isLoopback, matchNetworks, splitHostPort } from '../net/address.js';

type Environment = Readonly<Record<string, string | undefined>>;

export interface HttpProxy {
  /** It holds no credentials, so it may be logged. */
  readonly origin: string;
  /** The value of Proxy-Authorization. */
  readonly authorization: string | undefined;
}

/** The proxy for this URL, or nothing if it is to be reached directly. */
export function proxyFor(target: URL, env: Environment = process.env): HttpProxy | undefined {
  const name = target.protocol === 'https:' ? 'HTTPS_PROXY' : 'HTTP_PROXY';
  const value = variable(env, name);
  if (value === '') return undefined;
  const host = target.hostname.replace(/^\[|\]$/g, '');
  const port = Number(target.port || (target.protocol === 'https:' ? 443 : 80));
  if (host === 'localhost' || isLoopback(host) || isAnyAddress(host)) return undefined;
  const entries = variable(env, 'NO_PROXY').toLowerCase().split(',');
  return entries.some((entry) => matches(entry.trim(), host, port)) ? undefined : parseProxy(name, value);
}

/** The variables that make a child process reach this URL's host and port directly. None if it would anyway. */
export function bypassProxy(target: URL, env: Environment): Record<string, string> {
  if (!variable(env, 'HTTPS_PROXY') && !variable(env, 'HTTP_PROXY')) return {};
  const list = [variable(env, 'NO_PROXY'), target.port ? target.host : target.hostname.replace(/^\[|\]$/g, '')];
  const value = list.filter(Boolean).join(',');
  // Some programs take "*" only if it is the whole value.
  return list[0] === '*' ? {} : { NO_PROXY: value, no_proxy: value };
}

function variable(env: Environment, name: string): string {
  return (env[name] || env[name.toLowerCase()] || '').trim();
}

function matches(entry: string, host: string, port: number): boolean {
  if (entry === '*') return true;
  try {
    if (entry.includes('/')) return matchNetworks([entry])(host);
    const [, dot, rest = ''] = /^(\*?\.)?(.*)$/.exec(entry) ?? [];
    const wanted = splitHostPort(rest.replace(/^[^:]*[^\0-~][^:]*/, domainToASCII), port);
    if (wanted.port !== port) return false;
    if (isIP(host)) return canonicalIp(host) === canonicalIp(wanted.host);
    return host.endsWith(`.${wanted.host}`) || (!dot && host === wanted.host);
  } catch {
    // Other programs share the variable, and may accept entries that this one does not.
    return false;
  }
}

// No error quotes the value, which may hold a password.
function parseProxy(name: string, value: string): HttpProxy {
  const text = value.includes('://') ? value : `http://${value}`;
  const url = /^https?:/i.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  // An "@" after the host means that a password held "/", "?" or "#", and that the user's name was taken for the host.
  if (!url || `${url.pathname}${url.search}${url.hash}`.includes('@'))
    throw invalid(`${name} must be HOST:PORT or an http:// or https:// URL, with any password in percent-encoding`);
  const credentials = `${url.username}:${url.password}`;
  // A URL's user and password are ASCII, so each character stands for one byte once the escapes are undone.
  const bytes = credentials.replace(/%([\da-f]{2})/gi, (_, hex: string) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );
  return { origin: url.origin, authorization: credentials === ':' ? undefined : `Basic ${btoa(bytes)}` };
}
