import { messageOf, PraetorError, quote } from '../lib/errors.js';
import type { HttpApi } from '../lib/http/http-api.js';
import { isJsonArray, type Json } from '../lib/json/exact.js';
import type { SyncConfig } from './config/config.js';
import { parseTemplate, type Reference } from './templates.js';
import { dig, Vault } from './vault.js';

const CALL_MS = 30_000;
/** A shorter value would be found all over a text. */
const SHORTEST = 4;
const LONGEST_PATTERN = 4096;

/** Fills in templates, and redacts every secret that it has been given or has filled in from the output. */
export class Secrets {
  readonly #hidden = new Set<string>();
  readonly vault: Vault;

  constructor(
    private readonly api: HttpApi,
    vault: SyncConfig['vault'],
  ) {
    this.vault = new Vault(vault, (token) => this.hide(token));
  }

  hide(value: string): void {
    // Terraform shows a value as it is, in quotes, or line by line.
    for (const form of [value, JSON.stringify(value).slice(1, -1), ...value.split('\n').map((line) => line.trim())])
      if (form.length >= SHORTEST) this.#hidden.add(form);
  }

  /** Terraform may wrap a line at any space. */
  readonly redact = (text: string): string => without([...this.#hidden], text);

  /** One line may hold any part of what was wrapped, so here each word of a secret counts as one. */
  redactLine(line: string): string {
    const words = [...this.#hidden].flatMap((secret) => secret.split(/\s+/));
    return without([...this.#hidden, ...words.filter((word) => word.length >= SHORTEST)], line);
  }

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
    if (reference.from === 'vault') return dig(await this.vault.read(name, signal), ['data', ...reference.fields]);
    if (reference.from === 'env') return process.env[name] ?? '';
    const entries = await this.api.call('GET', `/v1/kv/${name}`, {}, undefined, signal);
    return isJsonArray(entries)
      ? Buffer.from(String(dig(entries[0], ['Value']) ?? ''), 'base64').toString()
      : undefined;
  }
}

function without(secrets: readonly string[], text: string): string {
  const patternOf = (secret: string): RegExp =>
    new RegExp(secret.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&').replace(/\s+/g, '[\\s│]+'), 'g');
  // A long one has too large a pattern, and its lines are hidden one by one anyway.
  const isWrappable = (secret: string): boolean => /\S\s+\S/.test(secret) && secret.length <= LONGEST_PATTERN;
  return secrets
    .toSorted((a, b) => b.length - a.length)
    .reduce(
      (shown, secret) => shown.replaceAll(isWrappable(secret) ? patternOf(secret.trim()) : secret, '(sensitive)'),
      text,
    );
}
