// The log's lines about requests. They hold no body, no query string and no token.
import { LRUCache } from 'lru-cache';
import type { Request } from '../filters/request.js';
import { hasCode, shortened } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Repeats } from '../lib/telemetry/repeats.js';

const HIDDEN = '<hidden>';
const MAX_TEXT_LENGTH = 300;
/** For each status, in each window of `Repeats`. */
const DISTINCT_LINES = 20;
/** A client agent asks a server for the accessor, and may reach none. */
const LOOK_UP_MS = 500;
/** The results that are part of ordinary use: something is absent, or a compare-and-set has lost. */
const ORDINARY = new Set([
  404,
  409,
  410,
  412,
  499,
  'not_found',
  'aborted',
  'out_of_range',
  'failed_precondition',
  'canceled',
]);
const SERVER_FAULTS = new Set([500, 'internal', 'unknown']);
/** The cluster could not serve it. */
const OUTAGES = new Set([503, 'unavailable', 'SERVFAIL']);
/** These errors quote what the client sent, which may be a secret. */
const QUOTING = new Set([400, 'invalid_argument']);
const ABOUT_ACLS = /^\/+(v1|api)\/+acl\b|(^| )acl\.v1\./i;
/** A client that escapes a whole URL puts its query string into the path. */
const TOKEN_PARAMETER = /(token=)[^&\s"]+/gi;
/** These answer with the status of a service's health. */
const HEALTH_PATH = '/v1/agent/health/';

export interface RequestLogOptions {
  readonly node: string;
  /** One that does not merge repeats itself. */
  readonly log: Logger;
  readonly repeats: Repeats;
  /** Whether anyone reads the debug level. */
  isVerbose(): boolean;
  /** It rejects if the token is invalid. */
  accessorOf(token: string): Promise<string | undefined>;
}

export function hasFailed(request: Request): boolean {
  const { failure, status } = request;
  if (failure === undefined) return status === 409 && request.summary().wasDenied;
  if (status === undefined || ORDINARY.has(status)) return false;
  return !(request.path?.startsWith(HEALTH_PATH) && (failure === 'warning' || failure === 'critical'));
}

export class RequestLog {
  /** By token. At the debug level, a client agent would otherwise ask a server twice for each request. */
  readonly #accessors = new LRUCache<string, Promise<string | undefined>>({
    maxSize: 2 ** 18,
    sizeCalculation: (_, token) => 200 + token.length,
    ttl: 10_000,
  });

  constructor(private readonly options: RequestLogOptions) {}

  get isVerbose(): boolean {
    return this.options.isVerbose();
  }

  answered(request: Request, ms: number): void {
    const { token, protocol } = request;
    const fields = { ...this.#fieldsOf(request), ms: Math.round(ms * 1000) / 1000 };
    this.#write(
      'debug',
      `${{ http: 'an HTTP', rpc: 'a gRPC', dns: 'a DNS' }[protocol]} request has ended`,
      fields,
      token,
    );
  }

  /** Requests count as repeats if they differ only in their path within one route, which is then that of the first. */
  failed(request: Request): void {
    const { status = '', method, operation, origin, token } = request;
    const level = SERVER_FAULTS.has(status) ? 'error' : 'warn';
    const message = level === 'error' || OUTAGES.has(status) ? 'a request failed' : 'a request was refused';
    const line = [method, operation, origin.node, origin.address, origin.source, token].join(' ').slice(0, 1024);
    let fields: object | undefined;
    const summarize = (repeats: number, areAlike: boolean): void =>
      areAlike
        ? this.#write(level, message, { ...fields, repeats }, token)
        : this.options.log[level]({ status, repeats }, message);
    if (!this.options.repeats.admit(`request ${status}`, line, DISTINCT_LINES, summarize)) return;
    fields = this.#fieldsOf(request);
    this.#write(level, message, fields, token);
  }

  #fieldsOf(request: Request): object {
    const { protocol, method, operation, origin, token, status, failure } = request;
    const path = request.path ?? request.summary().subjects.join(' ');
    // A path about ACLs may name a token by its secret, and so may the error that quotes it.
    const isAboutAcls = protocol !== 'dns' && ABOUT_ACLS.test(path);
    const showsReason =
      failure !== undefined && !QUOTING.has(status ?? '') && (!isAboutAcls || OUTAGES.has(status ?? ''));
    const safe = (text: string): string =>
      shortened(
        (token.length >= 8 ? text.replaceAll(token, HIDDEN) : text).replace(TOKEN_PARAMETER, `$1${HIDDEN}`),
        MAX_TEXT_LENGTH,
      );
    return {
      method: shortened(method, 40),
      path: isAboutAcls ? (protocol === 'http' && operation) || HIDDEN : safe(path),
      status: status ?? 'abandoned',
      source: shortened(origin.address || origin.source, MAX_TEXT_LENGTH),
      via: (origin.node !== this.options.node && shortened(origin.node || origin.source, MAX_TEXT_LENGTH)) || undefined,
      reason: showsReason ? safe(failure) : undefined,
    };
  }

  #write(level: 'debug' | 'warn' | 'error', message: string, fields: object, token: string): void {
    const accessor = this.#accessors.get(token) ?? this.#lookUp(token);
    void accessor.then((found) => this.options.log[level]({ ...fields, accessor: found }, message));
  }

  #lookUp(token: string): Promise<string | undefined> {
    const accessor = new Promise<string | undefined>((resolve) => {
      const timer = setTimeout(resolve, LOOK_UP_MS, 'unknown');
      void this.options
        .accessorOf(token)
        .then(resolve, (error: unknown) => resolve(hasCode(error, 'permission_denied') ? 'invalid' : 'unknown'))
        .finally(() => clearTimeout(timer));
    });
    this.#accessors.set(token, accessor);
    return accessor;
  }
}
