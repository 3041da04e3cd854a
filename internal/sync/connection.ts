// The daemon's way to its agent, which Terraform takes too for its state.
import type { RequestOptions } from 'node:https';
import { resolve } from 'node:path';
import { messageOf, PraetorError } from '../lib/errors.js';
import { type Endpoint, type HttpApi, HttpStatusError } from '../lib/http/http-api.js';
import { isJsonObject } from '../lib/json/exact.js';
import { parseBoolean } from '../lib/text/boolean.js';
import { loadMaterial } from '../lib/tls/files.js';
import { checkedAddress, type SyncConfig } from './config/config.js';
import { type ClientTls, isOn } from './config/parts.js';

export const CALL_MS = 30_000;
const ANONYMOUS = '00000000-0000-0000-0000-000000000002';

export interface Connection extends Endpoint {
  /** The settings of Terraform's consul backend that lead there. They hold no secret. */
  readonly backend: Readonly<Record<string, string>>;
  /** The rest of them, as variables of the environment. */
  readonly backendEnv: Readonly<Record<string, string>>;
}

export async function connectionOf({
  address: given,
  token: stated,
  auth,
  tls: files,
}: SyncConfig['consul']): Promise<Connection> {
  const { env } = process;
  const address = checkedAddress(given || env.CONSUL_HTTP_ADDR || 'localhost:8500');
  const token = stated || env.CONSUL_TOKEN || env.CONSUL_HTTP_TOKEN || '';
  const tls = {
    ...files,
    ca_cert: files.ca_cert || env.CONSUL_CACERT,
    ca_path: files.ca_path || env.CONSUL_CAPATH,
    cert: files.cert || env.CONSUL_CLIENT_CERT,
    key: files.key || env.CONSUL_CLIENT_KEY,
    server_name: files.server_name || env.CONSUL_TLS_SERVER_NAME,
  };
  const isSecure =
    address.startsWith('https://') ||
    (!address.startsWith('http://') && (isOn(tls) || parseBoolean(env.CONSUL_HTTP_SSL || 'false')));
  const [scheme, host] = [isSecure ? 'https' : 'http', address.replace(/^https?:\/\/|\/$/g, '')];
  const url = `${scheme}://${host}`;
  const verify = tls.verify ?? parseBoolean(env.CONSUL_HTTP_SSL_VERIFY || 'true');
  const credentials = isOn(auth) ? `${auth.username}:${auth.password}` : '';
  const file = (path: string | undefined): string | undefined => (isSecure && path ? resolve(path) : undefined);
  return {
    url,
    headers: present({
      'X-Consul-Token': token,
      Authorization: credentials && `Basic ${Buffer.from(credentials).toString('base64')}`,
    }),
    options: isSecure ? await tlsOptionsOf({ ...tls, verify }) : {},
    explain: (cause) =>
      new PraetorError('unavailable', `cannot reach the agent at ${url}: ${messageOf(cause) || 'no connection'}`, {
        cause,
      }),
    backend: present({
      address: host,
      scheme,
      ca_file: file(tls.ca_cert),
      cert_file: file(tls.cert),
      key_file: file(tls.key),
    }),
    backendEnv: present({
      CONSUL_HTTP_TOKEN: token,
      CONSUL_HTTP_AUTH: credentials,
      CONSUL_CAPATH: file(tls.ca_path),
      CONSUL_TLS_SERVER_NAME: tls.server_name,
      CONSUL_HTTP_SSL_VERIFY: isSecure ? String(verify) : '',
    }),
  };
}

/**
 * The anonymous token is not told when ACLs filter a result, so a hidden catalog would look empty. A token is required.
 */
export async function demandToken(api: HttpApi, lifetime: AbortSignal): Promise<void> {
  const signal = AbortSignal.any([lifetime, AbortSignal.timeout(CALL_MS)]);
  try {
    const token = await api.call('GET', '/v1/acl/token/self', {}, undefined, signal);
    if (isJsonObject(token) && token.AccessorID !== ANONYMOUS) return;
  } catch (error) {
    if (error instanceof HttpStatusError && error.text.includes('ACL support disabled')) return;
    if (!(error instanceof HttpStatusError && error.status === 403)) throw error;
  }
  throw new PraetorError('permission_denied', 'ACLs are on, so consul.token must be a token that the cluster knows');
}

export async function tlsOptionsOf(tls: Partial<ClientTls>): Promise<RequestOptions> {
  const { ca_cert: caFile = '', ca_path: caPath = '', cert: certFile = '', key: keyFile } = tls;
  const files = { name: 'tls', caFile, caPath, certFile, keyFile: keyFile || certFile };
  const { authorities, cert, key } = await loadMaterial({
    ...files,
    minVersion: 'TLSv1.2',
    ciphers: [],
    verifiesIncoming: false,
  });
  return {
    ca: authorities.length > 0 ? [...authorities] : undefined,
    ...(cert && { cert, key }),
    servername: tls.server_name || undefined,
    rejectUnauthorized: tls.verify ?? true,
  };
}

function present(values: Readonly<Record<string, string | undefined>>): Record<string, string> {
  return Object.fromEntries(Object.entries(values).flatMap(([name, value]) => (value ? [[name, value]] : [])));
}
