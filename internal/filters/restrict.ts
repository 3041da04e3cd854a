import { PraetorError } from '../lib/errors.js';
import { matchNetworks } from '../lib/net/address.js';
import type { Filter } from './filter.js';

/** The operator's rules in `http_config`. */
export interface Restrictions {
  /** Prefixes of HTTP paths. */
  readonly blockEndpoints: readonly string[];
  /** Networks in CIDR notation, for gRPC too. With none, anyone may write. */
  readonly allowWriteFrom: readonly string[];
}

/** Refuses blocked paths, and writes from other addresses than the allowed ones. */
export function restrict({ blockEndpoints, allowWriteFrom }: Restrictions): Filter {
  if (blockEndpoints.length + allowWriteFrom.length === 0) return (next) => next;
  const mayWrite = allowWriteFrom.length > 0 ? matchNetworks(allowWriteFrom) : undefined;
  return (next) => (request) => {
    // The path is the decoded one, so a percent-escape cannot get round a block.
    for (const prefix of blockEndpoints)
      if (request.protocol === 'http' && request.path?.startsWith(prefix))
        throw new PraetorError('permission_denied', 'Endpoint is blocked by agent configuration');
    if (mayWrite && request.isWrite && !mayWrite(request.origin.source))
      throw new PraetorError(
        'permission_denied',
        'Access is restricted: this address is not in http_config.allow_write_http_from',
      );
    return next(request);
  };
}
