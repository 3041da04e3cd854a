// What several kinds of entry must be like. The messages name the fields of /v1.
import { type Duration, durationMs } from '@bufbuild/protobuf/wkt';
import type * as pb from '../../../../gen/praetor/mesh/v1/entries_pb.js';
import { orInvalid, quote } from '../../../lib/errors.js';
import { compilePattern } from '../../../lib/text/regexp.js';
import { checkName, oneOf } from '../../catalog/index.js';
import { ANY } from '../subject.js';

export const PROTOCOLS = ['tcp', 'http', 'http2', 'grpc'];
export const GATEWAY_MODES = ['', 'none', 'local', 'remote'];
export const TLS_VERSIONS = ['TLS_AUTO', 'TLSv1_0', 'TLSv1_1', 'TLSv1_2', 'TLSv1_3'];

const METHODS = ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE', 'CONNECT', 'OPTIONS', 'TRACE'];
const HEADER_NAME = /^:?[\w!#$%&'*+.^`|~-]+$/;
const CIPHER_SUITE =
  /^TLS_(ECDHE_(ECDSA|RSA)|RSA)_WITH_(AES_(128|256)_CBC_SHA|AES_128_GCM_SHA256|AES_256_GCM_SHA384)$|^TLS_ECDHE_(ECDSA|RSA)_WITH_CHACHA20_POLY1305_SHA256$/;
const DNS_LABEL = /^[a-z\d]([a-z\d-]{0,61}[a-z\d])?$/;

export function demand(holds: unknown, problem: string): void {
  if (!holds) throw new Error(problem);
}

/** Checks each item, under its place in a list. */
export function each<T>(field: string, items: readonly T[], check: (item: T, place: string) => void): void {
  for (const [position, item] of items.entries()) check(item, `${field}[${position}]`);
}

export function demandDistinct(what: string, values: readonly string[]): void {
  const seen = new Set<string>();
  for (const value of values) {
    demand(!seen.has(value), `${what} ${quote(value)} is given twice`);
    seen.add(value);
  }
}

/** Unlike the catalog's, its keys may be any text. */
export function checkMeta(field: string, meta: Readonly<Record<string, string>>): void {
  const pairs = Object.entries(meta);
  const fits = pairs.length <= 64 && pairs.every(([key, value]) => key.length <= 128 && value.length <= 512);
  demand(fits, `${field} has at most 64 keys, of up to 128 characters, with values of up to 512`);
}

export function checkLabel(field: string, label: string): void {
  demand(DNS_LABEL.test(label), `${field} ${quote(label)} must be 1 to 63 lower-case letters, digits and hyphens`);
}

/** A name or "*", with a namespace if it is not the entry's. */
export function checkMention(place: string, { name, namespace }: { name: string; namespace: string }): void {
  checkName(`${place}.Name`, name);
  demand(name === ANY || !name.includes(ANY), `${place}.Name: a wildcard is "*" alone, and no part of a name`);
  if (namespace) checkLabel(`${place}.Namespace`, namespace);
}

export function checkReference(
  place: string,
  { service, namespace, datacenter = '' }: Pick<pb.Reference, 'service' | 'namespace'> & { datacenter?: string },
): void {
  if (service) checkMention(place, { name: service, namespace });
  demand(service !== ANY, `${place}.Service cannot be "*"`);
  demand(/^[\w-]*$/.test(datacenter), `${place}: ${quote(datacenter)} is not the name of a datacenter`);
}

export function checkDurations(place: string, durations: Readonly<Record<string, Duration | undefined>>): void {
  for (const [name, duration] of Object.entries(durations))
    demand(
      !duration || (duration.seconds < 2 ** 32 && durationMs(duration) >= 1),
      `${place}${name} must be at least 1ms, and under a century`,
    );
}

export function checkPort(field: string, port: number): void {
  demand(port >= 1 && port <= 65_535, `${field} must be from 1 to 65535`);
}

function checkHeaderName(field: string, name: string): void {
  demand(HEADER_NAME.test(name), `${field}: ${quote(name)} is not the name of an HTTP header`);
}

export function checkText(field: string, text: string): void {
  demand(!/[\0\r\n]/.test(text), `${field} cannot hold a line break`);
}

export function checkHeaderChanges(place: string, owner: Pick<pb.Split, 'requestHeaders' | 'responseHeaders'>): void {
  for (const { add, set, remove } of [owner.requestHeaders ?? [], owner.responseHeaders ?? []].flat()) {
    for (const value of [...Object.values(add), ...Object.values(set)]) checkText(`${place}: a header`, value);
    for (const name of [...Object.keys(add), ...Object.keys(set), ...remove]) {
      checkHeaderName(place, name);
      demand(!/^(:|host$)/i.test(name), `${place}: the header ${quote(name)} cannot be changed`);
    }
  }
}

export function checkHttpMatch(place: string, match: pb.HttpMatch): void {
  const { pathExact, pathPrefix, pathRegex, header, queryParam, methods } = match;
  const paths = [pathExact, pathPrefix, pathRegex].filter(Boolean);
  demand(paths.length <= 1, `${place} has at most one of PathExact, PathPrefix and PathRegex`);
  demand(/^(\/|$)/.test(pathExact || pathPrefix), `${place}: a path starts with "/"`);
  each(`${place}.Header`, header, ({ name, present, exact, prefix, suffix, regex }, at) => {
    checkHeaderName(`${at}.Name`, name);
    const tests = [present, exact, prefix, suffix, regex].filter(Boolean);
    demand(tests.length === 1, `${at} needs exactly one of Present, Exact, Prefix, Suffix and Regex`);
  });
  each(`${place}.QueryParam`, queryParam, ({ name, present, exact, regex }, at) => {
    demand(name && Buffer.byteLength(name) <= 1024, `${at} needs a Name, of at most 1024 bytes`);
    demand([present, exact, regex].filter(Boolean).length === 1, `${at} needs exactly one of Present, Exact and Regex`);
  });
  for (const pattern of [pathRegex, ...[...header, ...queryParam].map(({ regex }) => regex)].filter(Boolean))
    orInvalid(place, () => compilePattern(pattern));
  for (const method of methods) oneOf(`${place}.Methods`, method, METHODS);
  demandDistinct(`${place}: the method`, methods);
}

export function checkPassiveHealthCheck(place: string, check: pb.PassiveHealthCheck | undefined): void {
  if (!check) return;
  checkDurations(`${place}.PassiveHealthCheck.`, {
    Interval: check.interval,
    BaseEjectionTime: check.baseEjectionTime,
  });
  const most = Math.max(check.enforcingConsecutive5xx ?? 0, check.maxEjectionPercent ?? 0);
  demand(most <= 100, `${place}.PassiveHealthCheck: a percentage is at most 100`);
}

export function checkTls(place: string, tls: Omit<pb.TlsParameters, '$typeName'> | undefined): void {
  if (!tls) return;
  const { tlsMinVersion, tlsMaxVersion, cipherSuites } = tls;
  oneOf(`${place}.TLSMinVersion`, tlsMinVersion, ['', ...TLS_VERSIONS]);
  oneOf(`${place}.TLSMaxVersion`, tlsMaxVersion, ['', ...TLS_VERSIONS]);
  const [least, most] = [TLS_VERSIONS.indexOf(tlsMinVersion), TLS_VERSIONS.indexOf(tlsMaxVersion)];
  demand(most < 1 || least <= most, `${place}.TLSMinVersion is above its TLSMaxVersion`);
  demand(cipherSuites.length === 0 || tlsMinVersion !== 'TLSv1_3', `${place}.CipherSuites are for TLS 1.2 and below`);
  for (const suite of cipherSuites)
    demand(CIPHER_SUITE.test(suite), `${place}: the cipher suite ${quote(suite)} is not one of Envoy's`);
}
