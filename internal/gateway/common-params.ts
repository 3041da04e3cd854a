// Parses the parameters that every route takes: the token, the namespace, the datacenter, the consistency mode and the
// wait.

import type { IncomingHttpHeaders } from 'node:http';
import type { Request } from '../filters/request.js';
import { invalid } from '../lib/errors.js';
import type { Call } from '../resource/access.js';
import { checkPartition, WILDCARD } from '../resource/naming.js';
import type { Consistency, LeaderStatus } from '../storage/backend.js';
import { param, readParam } from './params.js';
import type { Query } from './request-target.js';

/** An agent sets this header on its own background requests. It is honoured only on the server port. */
export const BACKGROUND_HEADER = 'x-praetor-upkeep';

export interface QueryTimes {
  readonly defaultMs: number;
  readonly maxMs: number;
}

export interface Blocking {
  readonly index: number;
  readonly accessIndex: number | undefined;
  readonly waitMs: number;
}

/** Empty if the request has none. */
export function tokenOf(query: Query, headers: IncomingHttpHeaders): string {
  return query.get('token') || header(headers, 'x-consul-token') || bearerToken(headers);
}

export function parseCall(
  query: Query,
  headers: IncomingHttpHeaders,
  { token, account }: Pick<Request, 'token' | 'account'>,
  leader: LeaderStatus,
): Call {
  const partition = query.get('partition') || header(headers, 'x-consul-partition');
  if (partition !== WILDCARD) checkPartition(partition);
  return {
    caller: { token, system: false },
    namespace: query.get('ns') || query.get('namespace') || header(headers, 'x-consul-namespace'),
    consistency: parseConsistency(query, leader),
    account,
  };
}

/** The requested datacenter, or undefined if the request names none or this one. */
export function otherDatacenter(wanted: string | undefined, own: string): string | undefined {
  return wanted && wanted.toLowerCase() !== own ? wanted.toLowerCase() : undefined;
}

/** Returns undefined if the request is not a blocking query. */
export function parseBlocking(query: Query, times: QueryTimes): Blocking | undefined {
  const index = readParam('index', param.uint64, query.get('index') || undefined);
  const waitMs = parseWait(query, times);
  // An `index` above 2^53 is rounded, but stays above every real index.
  return index
    ? { index: Number(index), accessIndex: Number(query.get('access-index')) || undefined, waitMs }
    : undefined;
}

export function parseWait(query: Query, times: QueryTimes): number {
  const asked = readParam('wait', param.duration, query.get('wait') || undefined) ?? 0;
  // Jitter spreads out clients that started at the same time.
  return Math.min(asked > 0 ? asked : times.defaultMs, times.maxMs) * (1 + Math.random() / 20);
}

function parseConsistency(query: Query, { lastContactMs, leaderKnown }: LeaderStatus): Consistency {
  const maxStaleMs = readParam('max_stale', param.duration, query.get('max_stale') || undefined) ?? 0;
  const stale = query.has('stale') || maxStaleMs > 0;
  if (query.has('consistent')) {
    if (stale) throw invalid('?consistent cannot be combined with ?stale or ?max_stale');
    if (query.has('cached')) throw invalid('?consistent cannot be combined with ?cached');
    return 'consistent';
  }
  if (!leaderKnown && query.has('cached')) return 'stale';
  return stale && (maxStaleMs <= 0 || lastContactMs <= maxStaleMs) ? 'stale' : 'default';
}

export function header(headers: IncomingHttpHeaders, name: string): string {
  const value = headers[name];
  return typeof value === 'string' ? value : '';
}

function bearerToken({ authorization }: IncomingHttpHeaders): string {
  return (authorization && /^bearer +(\S+)/i.exec(authorization)?.[1]) || '';
}
