import { readFile } from 'node:fs/promises';
import { parseBoolean } from '../lib/boolean.js';
import { invalid, messageOf, PraetorError, quote } from '../lib/errors.js';
import { HttpApi } from '../lib/http-api.js';
import { isJsonArray, isJsonObject, type Json } from '../lib/json/exact.js';
import type { SyncConfig } from './config/config.js';
import { tlsOptionsOf } from './connection.js';
import { parseTemplate, type Reference } from './templates.js';

const CALL_MS = 30_000;
/** A shorter value would be found all over a text. */
const SHORTEST = 4;

/** Fills in templates, and takes whatever it has been given or has filled in out of what is shown. */
export class Secrets {
  readonly #hidden = new Set<string>();
  #vaultToken: string | undefined;

  constructor(
    private readonly api: HttpApi,
    private readonly vault: SyncConfig['vault'],
  ) {}

  hide(value: string): void {
    // Terraform shows a value as it is, in quotes, or line by line.
    for (const form of [value, JSON.stringify(value).slice(1, -1), ...value.split('\n').map((line) => line.trim())])
      if (form.length >= SHORTEST) this.#hidden.add(form);
  }

  readonly redact = (text: string): string =>
    [...this.#hidden]
      .sort((a, b) => b.length - a.length)
      .reduce((shown, secret) => shown.replaceAll(secret, '(sensitive)'), text);

  /** Its references are read afresh each time. */
  async fill(template: string): Promise<string> {
    const parts: string[] = [];
    for (const part of parseTemplate(template)) {
      const value = typeof part === 'string' ? part : await this.#read(part);
      if (typeof part !== 'string') this.hide(value);
      parts.push(value);
    }
    this.hide(parts.join(''));
    return parts.join('');
  }

  async #read(reference: Reference): Promise<string> {
    try {
      const value = await this.#lookUp(reference);
      if (value === undefined || typeof value === 'object') throw new Error('it has no such value');
      return String(value);
    } catch (error) {
      throw new PraetorError(
        'failed_precondition',
        `${reference.from} ${quote(reference.name)} cannot be read: ${messageOf(error)}`,
      );
    }
  }

  async #lookUp(reference: Reference): Promise<Json | undefined> {
    const [{ name }, signal] = [reference, AbortSignal.timeout(CALL_MS)];
    if (reference.from === 'vault') return dig(await this.#fromVault(name, signal), ['data', ...reference.fields]);
    if (reference.from === 'env') return process.env[name] ?? '';
    const entries = await this.api.call('GET', `/v1/kv/${name}`, {}, undefined, signal);
    return isJsonArray(entries)
      ? Buffer.from(String(dig(entries[0], ['Value']) ?? ''), 'base64').toString()
      : undefined;
  }

  async #fromVault(path: string, signal: AbortSignal): Promise<Json | undefined> {
    const { env } = process;
    const {
      enabled,
      address = env.VAULT_ADDR,
      namespace = env.VAULT_NAMESPACE,
      vault_agent_token_file: file,
      tls,
    } = this.vault;
    if (!enabled || !address) throw invalid('Vault needs a vault block with an address');
    const options = await tlsOptionsOf({
      ca_cert: tls.ca_cert ?? env.VAULT_CACERT,
      ca_path: tls.ca_path ?? env.VAULT_CAPATH,
      cert: tls.cert ?? env.VAULT_CLIENT_CERT,
      key: tls.key ?? env.VAULT_CLIENT_KEY,
      server_name: tls.server_name ?? env.VAULT_TLS_SERVER_NAME,
      verify: tls.verify ?? !parseBoolean(env.VAULT_SKIP_VERIFY || 'false'),
    });
    const url = (
      address.includes('://') ? address : `${tls.enabled === false ? 'http' : 'https'}://${address}`
    ).replace(/\/$/, '');
    const call = (method: string, target: string, token: string): Promise<Json | undefined> => {
      this.hide(token);
      const headers = { 'X-Vault-Token': token, ...(namespace && { 'X-Vault-Namespace': namespace }) };
      return new HttpApi({ url, headers, options }).call(method, `/v1/${target}`, {}, undefined, signal);
    };
    const given = file ? (await readFile(file, 'utf8')).trim() : (this.vault.token ?? env.VAULT_TOKEN ?? '');
    if (this.vault.unwrap_token)
      this.#vaultToken ??= String(dig(await call('PUT', 'sys/wrapping/unwrap', given), ['auth', 'client_token']));
    const token = this.#vaultToken ?? given;
    if (!file && (this.vault.renew_token ?? parseBoolean(env.VAULT_RENEW_TOKEN || 'false')))
      await call('PUT', 'auth/token/renew-self', token);
    // The second version of the KV engine keeps a secret under "data/" in its mount.
    const mount = dig(await call('GET', `sys/internal/ui/mounts/${path}`, token).catch(() => undefined), ['data']);
    const base = dig(mount, ['options', 'version']) === '2' ? String(dig(mount, ['path'])) : undefined;
    return await call(
      'GET',
      base && !path.startsWith(`${base}data/`) ? `${base}data/${path.slice(base.length)}` : path,
      token,
    );
  }
}

function dig(json: Json | undefined, keys: readonly string[]): Json | undefined {
  return keys.reduce(
    (inner, key) => (isJsonObject(inner) && Object.hasOwn(inner, key) ? (inner[key] ?? undefined) : undefined),
    json,
  );
}
