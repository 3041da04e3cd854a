import { type ConnectionOptions, checkServerIdentity } from 'node:tls';
import type { Probe } from '../../../gen/praetor/catalog/v1/check_pb.js';
import { contextOptions } from '../../lib/tls/context.js';
import type { AgentTls } from '../tls/certificates.js';

export type SecuredProbe = Probe & { readonly tls: ConnectionOptions };

/** A check's TLS settings: the defaults of any client or, with enable_agent_tls_for_checks, those of this agent. */
export function tlsOfProbe(
  { tlsSkipVerify, tlsServerName }: Probe,
  { rpc, nameForChecks }: AgentTls,
): ConnectionOptions {
  const own = { rejectUnauthorized: !tlsSkipVerify, ...(tlsServerName && { servername: tlsServerName }) };
  if (nameForChecks === undefined) return own;
  return {
    ...contextOptions(rpc),
    ...(rpc.authorities.length === 0 && { ca: undefined }),
    ...own,
    checkServerIdentity(host, certificate) {
      const mismatch = checkServerIdentity(host, certificate);
      return mismatch && !tlsServerName && !checkServerIdentity(nameForChecks, certificate) ? undefined : mismatch;
    },
  };
}
