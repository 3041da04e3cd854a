import { block, duration, integer, matching, one, unused, type Warn } from '../lib/config/setting.js';
import type { RateRule } from '../limits/rate-limiter.js';

const KIB = 1024;

function rate(value: unknown): number {
  if (typeof value !== 'number' || !(value >= 0 || value === -1))
    throw new Error('must be a number of requests a second, or -1 for no limit');
  return value;
}

function timeout(value: unknown): number {
  if (duration(value) > 24 * 3_600_000) throw new Error('cannot be longer than 24h');
  return duration(value);
}

export const limitsSetting = block({
  kv_max_value_size: one(integer(1), 512 * KIB),
  txn_max_req_len: one(integer(1)),
  txn_max_ops: one(integer(1), 128),
  http_max_conns_per_client: one(integer(-1), 0),
  https_handshake_timeout: one(timeout, 5000),
  rpc_max_conns_per_client: one(integer(-1), 100),
  rpc_handshake_timeout: one(timeout, 5000),
  rpc_rate: one(rate, -1),
  rpc_max_burst: one(integer(1), 1000),
  rpc_client_timeout: unused(),
  max_pending_bytes: one(integer(64 * KIB), 256 * KIB * KIB),
  max_blocking_queries: one(integer(1), 200_000),
  state_quota_bytes: one(integer(KIB * KIB)),
  request_limits: block({
    mode: one(matching(/^(disabled|permissive|enforcing)$/, 'disabled, permissive or enforcing')),
    read_rate: one(rate, -1),
    write_rate: one(rate, -1),
  }),
});

/**
 * By default, a transaction has room for the largest value in base64, with its key and the JSON around it. As in Consul,
 * a limit that is set is never below that on values.
 */
export function txnBytesOf({
  txn_max_req_len: given,
  kv_max_value_size: value,
}: ReturnType<typeof limitsSetting>): number {
  return given ? Math.max(given, value) : Math.max(512 * KIB, 4 * Math.ceil(value / 3) + 64 * KIB);
}

/** The limits that a reload changes. */
export interface Limits {
  readonly http: { readonly maxConnectionsPerClient: number; readonly handshakeMs: number };
  readonly serverPort: { readonly maxConnectionsPerClient: number; readonly handshakeMs: number };
  /** The rate limit on a client agent's requests to the servers. */
  readonly calls: { readonly rate: number; readonly burst: number };
  readonly backlog: { readonly bytes: number; readonly parked: number };
  /** Absent if it follows from the memory. */
  readonly stateQuotaBytes: number | undefined;
  /** Undefined if all rate limits are off, including those of config entries. */
  readonly rates: readonly RateRule[] | undefined;
}

export function limitsOf(given: ReturnType<typeof limitsSetting>, isServer: boolean, warn: Warn): Limits {
  const { mode, read_rate: readRate, write_rate: writeRate } = given.request_limits;
  const hasRates = readRate >= 0 || writeRate >= 0;
  if (hasRates && !isServer) warn('limits.request_limits has no effect on a client agent: see limits.rpc_rate');
  else if (hasRates && !mode) warn('the rates in limits.request_limits have no effect without its mode');
  if (given.rpc_rate >= 0 && isServer) warn('limits.rpc_rate has no effect on a server: see limits.request_limits');
  if (given.state_quota_bytes && !isServer) warn('limits.state_quota_bytes has no effect on a client agent');
  const global = { stage: 'global', isEnforced: mode === 'enforcing', readRate, writeRate } as const;
  return {
    http: { maxConnectionsPerClient: given.http_max_conns_per_client, handshakeMs: given.https_handshake_timeout },
    serverPort: { maxConnectionsPerClient: given.rpc_max_conns_per_client, handshakeMs: given.rpc_handshake_timeout },
    calls: { rate: given.rpc_rate, burst: given.rpc_max_burst },
    backlog: { bytes: given.max_pending_bytes, parked: given.max_blocking_queries },
    stateQuotaBytes: given.state_quota_bytes,
    rates: mode === 'disabled' ? undefined : mode ? [global] : [],
  };
}
