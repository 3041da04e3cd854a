import { readFile } from 'node:fs/promises';
import { failureLogger } from '../lib/async/repeat.js';
import { invalid } from '../lib/errors.js';
import { HttpApi } from '../lib/http/http-api.js';
import { isJsonObject, type Json } from '../lib/json/exact.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { parseBoolean } from '../lib/text/boolean.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import type { SyncConfig } from './config/config.js';
import { tlsOptionsOf } from './connection.js';

const CALL_MS = 30_000;
const RENEWAL_MS = { unknown: 30_000, longest: 3_600_000 };

/** Reads Vault's KV engines. */
export class Vault {
  /** A wrapped token can be unwrapped only once. */
  #unwrapped: Promise<string> | undefined;

  constructor(
    private readonly config: SyncConfig['vault'],
    /** Told of each token before it is used. */
    private readonly hide: (token: string) => void,
  ) {}

  async read(path: string, signal: AbortSignal): Promise<Json | undefined> {
    const token = await this.#token(signal);
    const get = (target: string): Promise<Json | undefined> => this.#call('GET', target, token, signal);
    // The second version of the KV engine keeps a secret under "data/" in its mount.
    const mount = dig(await get(`sys/internal/ui/mounts/${path}`).catch(() => undefined), ['data']);
    const base = dig(mount, ['options', 'version']) === '2' ? String(dig(mount, ['path'])) : undefined;
    return await get(base && !path.startsWith(`${base}data/`) ? `${base}data/${path.slice(base.length)}` : path);
  }

  /** With renew_token, renews the token at half its lease until the signal aborts, since runs may be far apart. */
  async keepToken(log: Logger, lifetime: AbortSignal): Promise<void> {
    const { enabled, renew_token: stated, vault_agent_token_file: file } = this.config;
    if (!enabled || file || !(stated ?? /^(1|t|true)$/i.test(process.env.VAULT_RENEW_TOKEN ?? ''))) return;
    const logFailure = failureLogger(log, 'warn', "Vault's token cannot be renewed");
    while (!lifetime.aborted) {
      const signal = AbortSignal.any([lifetime, AbortSignal.timeout(CALL_MS)]);
      const answer = await this.#token(signal)
        .then((token) => this.#call('PUT', 'auth/token/renew-self', token, signal))
        .catch((error: unknown) => void (lifetime.aborted || logFailure(error)));
      const halfMs = Number(dig(answer, ['auth', 'lease_duration'])) * 500 || RENEWAL_MS.unknown;
      await sleep(systemClock, Math.min(halfMs, RENEWAL_MS.longest), lifetime);
    }
  }

  async #token(signal: AbortSignal): Promise<string> {
    const { vault_agent_token_file: file, token = process.env.VAULT_TOKEN ?? '', unwrap_token: unwraps } = this.config;
    const given = file ? (await readFile(file, 'utf8')).trim() : token;
    if (!unwraps) return given;
    this.#unwrapped ??= this.#call('PUT', 'sys/wrapping/unwrap', given, signal).then(
      (answer) => String(dig(answer, ['auth', 'client_token'])),
      (error: unknown) => {
        this.#unwrapped = undefined;
        throw error;
      },
    );
    return await this.#unwrapped;
  }

  async #call(method: string, target: string, token: string, signal: AbortSignal): Promise<Json | undefined> {
    const { env } = process;
    const { enabled, address = env.VAULT_ADDR, namespace = env.VAULT_NAMESPACE, tls } = this.config;
    if (!enabled || !address) throw invalid('Vault needs a vault block with an address');
    const options = await tlsOptionsOf({
      ca_cert: tls.ca_cert ?? env.VAULT_CACERT,
      ca_path: tls.ca_path ?? env.VAULT_CAPATH,
      cert: tls.cert ?? env.VAULT_CLIENT_CERT,
      key: tls.key ?? env.VAULT_CLIENT_KEY,
      server_name: tls.server_name ?? env.VAULT_TLS_SERVER_NAME,
      verify: tls.verify ?? !parseBoolean(env.VAULT_SKIP_VERIFY || 'false'),
    });
    const url = address.includes('://') ? address : `${tls.enabled === false ? 'http' : 'https'}://${address}`;
    const headers = { 'X-Vault-Token': token, ...(namespace && { 'X-Vault-Namespace': namespace }) };
    const api = new HttpApi({ url: url.replace(/\/$/, ''), headers, options });
    this.hide(token);
    return await api.call(method, `/v1/${target}`, {}, undefined, signal);
  }
}

/** What is under these keys, one inside the other. */
export function dig(json: Json | undefined, keys: readonly string[]): Json | undefined {
  return keys.reduce(
    (inner, key) => (isJsonObject(inner) && Object.hasOwn(inner, key) ? (inner[key] ?? undefined) : undefined),
    json,
  );
}
