import { defineRoute, type Route } from '../../../sdk/authoring.js';
import { type Replicated, replicationStatus } from '../replication/index.js';
import type { AclConfig } from './common.js';
import { Policy } from './policy.js';
import { Role } from './role.js';
import { Token } from './token.js';

const NEVER = '0001-01-01T00:00:00Z';

export function replicatedAcls({ isEnabled, replicatesTokens }: AclConfig): Replicated[] {
  const tokens: Replicated<typeof Token.schema> = {
    type: Token,
    isLocal: ({ local }) => local,
    holdsSecrets: true,
    isLeftOut: !replicatesTokens,
  };
  return isEnabled ? [{ type: Policy }, { type: Role }, tokens] : [];
}

export function replicationRoute({ primary, replicatesTokens }: AclConfig): Route {
  return defineRoute({
    method: 'GET',
    path: '/v1/acl/replication',
    summary: 'The state of replication, of which a primary datacenter has none',
    async handle(request) {
      const status = primary && (await request.system.run(replicationStatus, {}));
      const timeOf = (ms = 0): string => (ms > 0 ? new Date(ms).toISOString().replace(/\.\d+/, '') : NEVER);
      return {
        json: {
          Enabled: primary !== undefined,
          Running: status?.running ?? false,
          SourceDatacenter: primary?.name ?? '',
          ReplicationType: primary ? (replicatesTokens ? 'tokens' : 'policies') : '',
          ReplicatedIndex: status?.indexes[Policy.id] ?? 0,
          ReplicatedRoleIndex: status?.indexes[Role.id] ?? 0,
          ReplicatedTokenIndex: status?.indexes[Token.id] ?? 0,
          LastSuccess: timeOf(status?.lastSuccess),
          LastError: timeOf(status?.lastError),
          LastErrorMessage: status?.lastErrorMessage ?? '',
        },
      };
    },
  });
}
