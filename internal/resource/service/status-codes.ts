import type { ErrorCode } from '../../lib/errors.js';

/** gRPC's status codes, which Connect shares. */
export const RPC_CODES: Readonly<Record<ErrorCode, number>> = {
  canceled: 1,
  unknown: 2,
  invalid_argument: 3,
  not_found: 5,
  permission_denied: 7,
  resource_exhausted: 8,
  too_large: 8,
  failed_precondition: 9,
  aborted: 10,
  out_of_range: 11,
  internal: 13,
  unavailable: 14,
  unauthenticated: 16,
};

export function errorCodeOf(rpcCode: number): ErrorCode {
  const codes = Object.keys(RPC_CODES) as ErrorCode[];
  return codes.find((code) => RPC_CODES[code] === rpcCode) ?? 'unknown';
}
