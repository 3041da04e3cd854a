import type { RequestOptions } from 'node:https';
import { invalid, orInvalid, quote } from '../lib/errors.js';
import { parseBoolean } from '../lib/text/boolean.js';
import { decodeText } from '../lib/text/decode.js';
import { type FlagValues, flag } from './flags.js';
import { readInput } from './input.js';

export const connectionFlags = {
  'http-addr': flag.string('ADDRESS', "The agent's HTTP address (CONSUL_HTTP_ADDR; default: 127.0.0.1:8500)"),
  token: flag.string('TOKEN', 'The ACL token (CONSUL_HTTP_TOKEN)'),
  'token-file': flag.string('FILE', 'A file that holds it (CONSUL_HTTP_TOKEN_FILE)'),
  namespace: flag.string('NAME', 'The namespace (CONSUL_NAMESPACE)'),
  partition: flag.string('NAME', 'The partition (CONSUL_PARTITION)'),
  'ca-file': flag.string('FILE', 'The certificate authority to trust over HTTPS (CONSUL_CACERT)'),
  'ca-path': flag.string('DIR', 'A directory of them (CONSUL_CAPATH)'),
  'client-cert': flag.string('FILE', 'The certificate to present over HTTPS (CONSUL_CLIENT_CERT)'),
  'client-key': flag.string('FILE', 'Its private key (CONSUL_CLIENT_KEY)'),
  'tls-server-name': flag.string('NAME', "The name to expect in the agent's certificate (CONSUL_TLS_SERVER_NAME)"),
};

export type ConnectionFlags = FlagValues<typeof connectionFlags>;

type Env = (name: string) => string;

export interface Connection {
  /** With no slash at its end. It may have a path, for an agent behind a proxy. */
  readonly url: string;
  readonly headers: Record<string, string>;
  readonly options: RequestOptions;
  readonly namespace: string;
  readonly partition: string;
}

export async function resolveConnection(
  flags: Partial<ConnectionFlags>,
  variables: NodeJS.ProcessEnv = process.env,
): Promise<Connection> {
  const env: Env = (name) => variables[`CONSUL_${name}`] ?? '';
  const address = flags['http-addr'] || env('HTTP_ADDR') || '127.0.0.1:8500';
  const socketPath = /^unix:\/\/(.+)/.exec(address)?.[1];
  const url = parseUrl(socketPath ? 'localhost' : address, env);
  const headers: Record<string, string> = {};
  const token = await tokenOf(flags, env);
  if (!/^[\x20-\x7e]*$/.test(token)) throw invalid('the token holds a character that no token has');
  if (token) headers['X-Consul-Token'] = token;
  const credentials = url.username ? decodeURIComponent(`${url.username}:${url.password}`) : env('HTTP_AUTH');
  if (credentials)
    headers.Authorization = `Basic ${Buffer.from(credentials.includes(':') ? credentials : `${credentials}:`).toString('base64')}`;
  return {
    url: url.origin + url.pathname.replace(/\/$/, ''),
    headers,
    options: { socketPath, ...(url.protocol === 'https:' && (await tlsOf(flags, env))) },
    namespace: flags.namespace ?? env('NAMESPACE'),
    partition: flags.partition ?? env('PARTITION'),
  };
}

function parseUrl(address: string, env: Env): URL {
  const full = address.includes('://') ? address : `http://${address}`;
  const url = envSwitch(env, 'HTTP_SSL') ? full.replace(/^http:/, 'https:') : full;
  if (!/^https?:/.test(url) || !URL.canParse(url)) {
    throw invalid(
      `${quote(address)} is not an agent's address: write HOST:PORT, with http://, https:// or unix:// if need be`,
    );
  }
  return new URL(url);
}

// A flag overrides the environment, and in the environment a token file overrides a token.
async function tokenOf(flags: Partial<ConnectionFlags>, env: Env): Promise<string> {
  if (flags.token !== undefined) return flags.token;
  const file = flags['token-file'] ?? env('HTTP_TOKEN_FILE');
  return (file && decodeText(await readInput(file)).trim()) || env('HTTP_TOKEN');
}

async function tlsOf(flags: Partial<ConnectionFlags>, env: Env): Promise<RequestOptions> {
  const [certFile, keyFile] = [flags['client-cert'] ?? env('CLIENT_CERT'), flags['client-key'] ?? env('CLIENT_KEY')];
  if (Boolean(certFile) !== Boolean(keyFile)) throw invalid('-client-cert and -client-key go together');
  const { loadMaterial } = await import('../lib/tls/files.js');
  const { authorities, cert, key } = await loadMaterial({
    name: '-client-cert',
    caFile: flags['ca-file'] ?? env('CACERT'),
    caPath: flags['ca-path'] ?? env('CAPATH'),
    certFile,
    keyFile,
    minVersion: 'TLSv1.2',
    ciphers: [],
    verifiesIncoming: false,
  });
  const trusted = [...authorities, env('CACERT_PEM')].filter(Boolean);
  return {
    ca: trusted.length > 0 ? trusted : undefined,
    ...(cert && { cert, key }),
    servername: (flags['tls-server-name'] ?? env('TLS_SERVER_NAME')) || undefined,
    rejectUnauthorized: envSwitch(env, 'HTTP_SSL_VERIFY') ?? true,
  };
}

function envSwitch(env: Env, name: string): boolean | undefined {
  return env(name) ? orInvalid(`CONSUL_${name}`, () => parseBoolean(env(name))) : undefined;
}
