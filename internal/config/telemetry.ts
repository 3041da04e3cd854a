// The settings for logs and metrics.
import { hostname } from 'node:os';
import { extname, join } from 'node:path';
import {
  block,
  boolean,
  duration,
  durationOrZero,
  integer,
  list,
  matching,
  one,
  string,
  type Values,
  type Warn,
} from '../lib/config/setting.js';
import type { LogConfig } from '../lib/telemetry/log-output.js';
import { parseFacility } from '../lib/telemetry/syslog.js';
import type { MetricFilter } from '../telemetry/naming.js';
import type { TelemetryConfig } from '../telemetry/publisher.js';
import { consulOnlyTelemetry } from './consul-only.js';

const DAY_MS = 24 * 3_600_000;

function udpAddress(value: unknown): { host: string; port: number } | undefined {
  if (value === '') return undefined;
  const [, bracketed, bare, port] = /^(?:\[([\da-f:.]+)\]|([\w.-]*)):(\d+)$/i.exec(string(value)) ?? [];
  if (!(Number(port) > 0 && Number(port) < 65_536)) throw new Error('must be HOST:PORT');
  return { host: bracketed ?? (bare || '127.0.0.1'), port: Number(port) };
}

export const telemetrySettings = {
  log_file: one(string),
  log_rotate_bytes: one(integer(0)),
  log_rotate_duration: one(durationOrZero),
  log_rotate_max_files: one(integer(-1)),
  enable_syslog: one(boolean, false),
  syslog_facility: one((value) => (value === '' ? undefined : parseFacility(string(value)))),
  telemetry: block({
    metrics_prefix: one(matching(/^([A-Za-z_][\w.]*)?$/, 'letters, digits, underscores and dots'), 'consul'),
    prometheus_retention_time: one(durationOrZero, 0),
    statsd_address: one(udpAddress),
    dogstatsd_addr: one(udpAddress),
    dogstatsd_tags: list(matching(/^[^\p{Cc}|,]+$/u, 'text with no comma or "|", such as "env:prod"')),
    disable_hostname: one(boolean, false),
    prefix_filter: list(string),
    filter_default: one(boolean, true),
    certificate_warning_time: one(duration, 14 * DAY_MS),
    ...consulOnlyTelemetry,
  }),
};

type Given = Values<typeof telemetrySettings>;

export function logSinksOf(given: Given, warn: Warn): NonNullable<LogConfig['logSinks']> {
  const { log_file: named, log_rotate_bytes: bytes, log_rotate_duration: ms, log_rotate_max_files: files } = given;
  if (!named && (bytes || ms || files)) warn('the log_rotate settings have no effect without log_file');
  if (!given.enable_syslog && given.syslog_facility) warn('syslog_facility has no effect without enable_syslog');
  const file = named
    ? {
        path: logPathOf(named),
        mode: 0o640,
        rotateMs: ms || DAY_MS,
        rotateBytes: bytes || Number.POSITIVE_INFINITY,
        // As in Consul, 0 keeps all of them, and -1 none.
        keptFiles: files ? Math.max(0, files) : Number.POSITIVE_INFINITY,
      }
    : undefined;
  return { file, syslog: given.enable_syslog ? (given.syslog_facility ?? parseFacility('LOCAL0')) : undefined };
}

/** The default name is Consul's, since log shippers are set up for that. */
function logPathOf(named: string): string {
  if (named.endsWith('/')) return join(named, 'consul.log');
  return extname(named) || named.startsWith('/dev/') ? named : `${named}.log`;
}

export function telemetryOf({ telemetry }: Given, warn: Warn): TelemetryConfig {
  const { statsd_address: statsd, dogstatsd_addr: dogstatsd, dogstatsd_tags: tags } = telemetry;
  if (!dogstatsd && tags.length > 0) warn('telemetry.dogstatsd_tags has no effect without telemetry.dogstatsd_addr');
  return {
    prefix: telemetry.metrics_prefix,
    servesPrometheus: telemetry.prometheus_retention_time > 0,
    statsd: [
      ...(statsd
        ? [{ ...statsd, tags: undefined, hostname: telemetry.disable_hostname ? undefined : hostname() }]
        : []),
      ...(dogstatsd ? [{ ...dogstatsd, tags, hostname: undefined }] : []),
    ],
  };
}

/** A malformed rule is only a warning, as in Consul. */
export function metricFilterOf({ telemetry }: Given, warn: Warn): MetricFilter {
  const rules = telemetry.prefix_filter;
  for (const rule of rules.filter((each) => !/^[+-]/.test(each)))
    warn(`telemetry.prefix_filter ignores ${JSON.stringify(rule)}: a rule starts with "+" or "-"`);
  const signed = (sign: string): string[] => rules.filter((rule) => rule.startsWith(sign)).map((rule) => rule.slice(1));
  return { allowed: signed('+'), blocked: signed('-'), allowsOthers: telemetry.filter_default };
}
