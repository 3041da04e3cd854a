import { parseJson } from '../../lib/json/exact.js';
import { type Fields, queryOf } from './address.js';

const TOKEN = 'praetor.token';

export class ApiError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export interface Answer<T> {
  /** Nothing for a 404. */
  readonly value: T | undefined;
  readonly headers: Headers;
}

interface Options {
  readonly fields?: Fields;
  readonly body?: string | Uint8Array<ArrayBuffer>;
  readonly token?: string;
  readonly signal?: AbortSignal;
}

/** It lasts as long as the tab. */
export function savedToken(): string {
  return sessionStorage.getItem(TOKEN) ?? '';
}

export function saveToken(secret: string): void {
  if (secret) sessionStorage.setItem(TOKEN, secret);
  else sessionStorage.removeItem(TOKEN);
}

/** A path with names in it, each as one segment. */
export function path(parts: TemplateStringsArray, ...names: string[]): string {
  return String.raw(parts, ...names.map((name) => encodeURIComponent(name.toWellFormed())));
}

export async function call<T>(method: string, target: string, options: Options = {}): Promise<Answer<T>> {
  const { fields = {}, body, token = savedToken(), signal } = options;
  if (/\/\.\.?$/.test(target)) throw new ApiError(400, 'A browser cannot ask for the names "." and "..". Use the CLI.');
  const headers: HeadersInit = token ? { 'X-Consul-Token': token } : {};
  const response = await fetch(target + queryOf(fields), { method, body, headers, signal, cache: 'no-store' });
  const text = await response.text();
  const isMissing = response.status === 404 && method === 'GET';
  if (!response.ok && !isMissing) throw new ApiError(response.status, text || response.statusText);
  const value = isMissing || text === '' ? undefined : (parseJson(text, 'the answer') as T);
  return { value, headers: response.headers };
}

export function messageOf(error: unknown): string {
  if (error instanceof TypeError && /fetch|load failed/i.test(error.message)) return 'The agent cannot be reached.';
  return error instanceof Error ? error.message : String(error);
}
