import { messageOf, PraetorError, systemCodeOf } from '../lib/errors.js';
import { HttpApi } from '../lib/http/http-api.js';
import { type Connection, type ConnectionFlags, connectionFlags, resolveConnection } from './connection.js';
import { type FlagValues, flag } from './flags.js';

/** The flags of every command that calls the servers through /v1. */
export const apiFlags = {
  ...connectionFlags,
  datacenter: flag.string('NAME', "The datacenter (default: the agent's)"),
  stale: flag.switch('Let any server answer a read, even one that is behind'),
};

export async function connect(flags: ConnectionFlags & Partial<FlagValues<typeof apiFlags>>): Promise<HttpApi> {
  const connection = await resolveConnection(flags);
  const { namespace, partition } = connection;
  return new HttpApi(
    { ...connection, explain: (cause) => unreachable(connection, cause) },
    { dc: flags.datacenter, stale: flags.stale, ns: namespace || undefined, partition: partition || undefined },
  );
}

export function unreachable({ url, options }: Connection, cause: unknown, addressFlag = '-http-addr'): PraetorError {
  const code = systemCodeOf(cause) ?? '';
  // OpenSSL's own messages name lines of its source.
  const reason = /:SSL routines:[^:]*:([^:]+)/.exec(messageOf(cause))?.[1] ?? (messageOf(cause) || code);
  const isOfTls = url.startsWith('https:') && /CERT|SSL|TLS|SIGNATURE|EPROTO|ECONNRESET/.test(code);
  const advice = isOfTls
    ? 'Check that this is its HTTPS port, and -ca-file, -client-cert and -tls-server-name'
    : `Check that it runs, or set ${addressFlag}`;
  return new PraetorError(
    'unavailable',
    `cannot reach the agent at ${options.socketPath ?? url}: ${reason}. ${advice}`,
    { cause },
  );
}
