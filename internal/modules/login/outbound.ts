// Calls to identity providers.
import { X509Certificate } from 'node:crypto';
import { PraetorError, type Shape } from '../../../sdk/authoring.js';
import { invalid, messageOf, orInvalid } from '../../lib/errors.js';
import { requestExternal } from '../../lib/http/external-request.js';
import { type Json, parseJson } from '../../lib/json/exact.js';
import { shape } from '../../lib/json/shape.js';

const TIMEOUT_MS = 10_000;
const MAX_ANSWER_BYTES = 2 ** 20;

export interface Outgoing {
  readonly method?: string;
  readonly headers?: Record<string, string> | Headers;
  readonly body?: unknown;
}

export type Fetch = (url: string, request?: Outgoing) => Promise<Response>;

/** A fetch that trusts this authority, or with none the system's. It is bounded in time and size, and follows no redirect. */
export function fetchTrusting(authority: string): Fetch {
  return async (url, { method = 'GET', headers, body } = {}) => {
    try {
      const answer = await requestExternal(new URL(url), {
        method,
        headers: Object.fromEntries(new Headers(headers)),
        body: body ? String(body) : undefined,
        tls: authority ? { ca: authority } : {},
        signal: AbortSignal.timeout(TIMEOUT_MS),
        silenceMs: TIMEOUT_MS,
        maxAnswerBytes: MAX_ANSWER_BYTES,
      });
      return new Response(answer.body || null, {
        status: answer.status,
        headers: { 'content-type': String(answer.headers['content-type']) },
      });
    } catch (cause) {
      throw providerFault(url, messageOf(cause));
    }
  };
}

export async function fetchJson<T>(fetch: Fetch, url: string, read: Shape<T>, request?: Outgoing): Promise<T> {
  const response = await fetch(url, request);
  if (!response.ok) throw providerFault(url, `it answered ${response.status}`);
  try {
    return read(parseJson(await response.text(), 'its answer'), 'its answer');
  } catch (cause) {
    throw providerFault(url, messageOf(cause));
  }
}

export function providerFault(url: string, reason: string): PraetorError {
  return new PraetorError(
    'unknown',
    `the identity provider at ${URL.canParse(url) ? new URL(url).host : 'a malformed URL'} failed: ${reason}`,
  );
}

export function httpUrl(value: Json | undefined, path: string): string {
  const text = shape.string(value, path);
  if (text !== '' && !(/^https?:\/\//i.test(text) && URL.canParse(text)))
    throw invalid(`${path} must be an http:// or https:// URL`);
  return text;
}

export function certificates(value: Json | undefined, path: string): string {
  const text = shape.string(value, path);
  if (text !== '') orInvalid(`${path} is not a certificate in PEM`, () => new X509Certificate(text));
  return text;
}
