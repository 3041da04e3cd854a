import type { Steps } from '../lib/async/steps.js';
import { type ErrorCode, PraetorError } from '../lib/errors.js';
import type { Json } from '../lib/json/exact.js';
import type { JsonList } from '../lib/json/list.js';
import { violationsHeaderOf } from '../resource/service/error-details.js';
import { QuotaExceeded } from '../storage/quota.js';

/** What a route answers: JSON, or a body with its own Content-Type header, or neither. */
export interface Reply {
  /** 200 by default. */
  readonly status?: number;
  readonly json?: Json;
  /** In place of `json`, for an array that may be long. It is encoded in pieces, between which other requests are served. */
  readonly list?: JsonList;
  /**
   * For a query route that may read very many resources: a generator that yields every few hundred, and returns the
   * reply. If it yields often, it runs in slices on a copy of the state, in turn with other callers' long queries.
   */
  readonly steps?: Steps<Reply>;
  readonly body?: Uint8Array | string;
  /** A body too large to build in one piece. It is sent as it is, and a failure cuts the connection. */
  readonly stream?: AsyncIterable<Uint8Array>;
  readonly headers?: Readonly<Record<string, string>>;
}

const STATUS: Record<ErrorCode, number> = {
  invalid_argument: 400,
  unauthenticated: 401,
  permission_denied: 403,
  not_found: 404,
  aborted: 409,
  out_of_range: 410,
  failed_precondition: 412,
  too_large: 413,
  resource_exhausted: 429,
  canceled: 499,
  unknown: 500,
  internal: 500,
  unavailable: 503,
};

const INSUFFICIENT_STORAGE = 507;

export function errorReply(error: PraetorError, headers: Reply['headers'] = {}): Reply {
  return textReply(error instanceof QuotaExceeded ? INSUFFICIENT_STORAGE : STATUS[error.code], error.message, {
    ...violationsHeaderOf(error),
    ...headers,
  });
}

/** Error messages quote what users sent, so a browser must never render one as HTML. */
export function textReply(status: number, text: string, headers: Reply['headers'] = {}): Reply {
  return {
    status,
    body: text,
    headers: { 'Content-Type': 'text/plain; charset=utf-8', 'X-Content-Type-Options': 'nosniff', ...headers },
  };
}

/** The inverse of `errorReply`. */
export function errorOfStatus(status: number, message: string): PraetorError {
  if (status === INSUFFICIENT_STORAGE) return new QuotaExceeded(message);
  const code = (Object.keys(STATUS) as ErrorCode[]).find((each) => STATUS[each] === status);
  return new PraetorError(code ?? 'unknown', message);
}
