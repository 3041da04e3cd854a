// The authorizers for an agent's own routes, which the servers do not check.

import type { AclSettings } from '../../config/acl.js';
import { hasCode } from '../../lib/errors.js';
import { aclNotFound, ownGrants, TokenAuthorizer } from '../../modules/acl/index.js';
import type { Authorizer, Call } from '../../resource/access.js';
import type { Servers } from '../../resource/servers.js';

/** What the agent_recovery token may do. It needs no server. */
export function recoveryAuthorizer(node: string): Authorizer {
  return {
    accessor: 'agent_recovery',
    allows: ({ kind, name, access }) => (kind === 'agent' && name === node) || (kind === 'node' && access === 'read'),
  };
}

/** A client agent gets a token's rules from the servers, and keeps its copy current with a blocking query. */
export async function remoteAuthorizer(
  { isEnabled, downPolicy }: AclSettings,
  { caller }: Call,
  servers: Servers,
): Promise<Authorizer | undefined> {
  if (!isEnabled) return undefined;
  const cachedMs = downPolicy.endsWith('cache') ? Number.POSITIVE_INFINITY : 0;
  try {
    const { value: grants } = await servers.ask(
      ownGrants,
      {},
      { caller, namespace: '', consistency: 'default', cachedMs },
    );
    if (grants.expires && grants.expires <= Date.now()) throw aclNotFound();
    return grants.disabled ? undefined : new TokenAuthorizer(grants);
  } catch (error) {
    if (downPolicy === 'allow' && hasCode(error, 'unavailable')) return undefined;
    throw error;
  }
}

/** For the log. It asks once, and so leaves no blocking query behind for a token that may never come again. */
export async function remoteAccessor(
  { isEnabled }: AclSettings,
  token: string,
  servers: Servers,
): Promise<string | undefined> {
  if (!isEnabled) return undefined;
  const call: Call = { caller: { token, system: false }, namespace: '', consistency: 'stale', isBackground: true };
  return (await servers.ask(ownGrants, {}, call)).value.accessor;
}
