import { parseJson } from '../../lib/json/exact.js';
import { type Fields, queryOf, scope } from './address.js';
import { token as savedToken } from './session.js';

/** Above the time for which an agent holds a request while there is no leader. */
const TIMEOUT_MS = 12_000;

export interface Violation {
  readonly field: string;
  readonly description: string;
}

export class ApiError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly violations: readonly Violation[] = [],
  ) {
    super(message.trim());
  }
}

export function statusOf(error: unknown): number {
  return error instanceof ApiError ? error.status : 0;
}

interface Options {
  readonly fields?: Fields;
  readonly body?: string | Uint8Array<ArrayBuffer>;
  readonly token?: string;
}

/** A path with names in it, each as one segment. */
export function path(parts: TemplateStringsArray, ...names: string[]): string {
  return String.raw(parts, ...names.map((name) => encodeURIComponent(name.toWellFormed())));
}

/** The value is undefined for a GET's 404. */
export async function call<T>(
  method: string,
  target: string,
  options: Options = {},
): Promise<{ value: T | undefined; headers: Headers }> {
  const { fields = {}, body, token = savedToken.value } = options;
  if (/\/\.\.?$/.test(target)) throw new ApiError(400, 'A browser cannot ask for the names "." and "..". Use the CLI.');
  const headers: HeadersInit = token ? { 'X-Consul-Token': token } : {};
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const lost = (): never => {
    const doubt = method === 'GET' ? '' : ' The change may or may not have been made.';
    throw new Error(`The agent ${signal.aborted ? 'did not answer in time' : 'cannot be reached'}.${doubt}`);
  };
  const response = await fetch(target + queryOf(fields), { method, body, headers, signal, cache: 'no-store' }).catch(
    lost,
  );
  const text = await response.text().catch(lost);
  const isMissing = response.status === 404 && method === 'GET';
  if (!response.ok && !isMissing)
    throw new ApiError(
      response.status,
      text || response.statusText,
      JSON.parse(response.headers.get('X-Praetor-Violations') ?? '[]'),
    );
  const value = isMissing || text === '' ? undefined : (parseJson(text, 'the answer') as T);
  return { value, headers: response.headers };
}

/** Rejects if the datacenter, the namespace or the token has changed meanwhile, so that no write follows in the new one. */
export async function read<T>(target: string, fields: Fields = {}): Promise<T | undefined> {
  const context = (): string => JSON.stringify([scope(), savedToken.value]);
  const [before, { value }] = [context(), await call<T>('GET', target, { fields })];
  if (context() !== before) throw new Error('Nothing was done, since you went elsewhere meanwhile.');
  return value;
}

export function messageOf(error: unknown): string {
  const text = error instanceof Error ? error.message : String(error);
  const plain = text
    .replace(/^Request decode failed: (body[.:] ?)?/, '')
    .replace(/\b[a-z]+\.v\d\w*\.([A-Z]\w*) "/, '$1 "');
  return plain.charAt(0).toUpperCase() + plain.slice(1);
}
