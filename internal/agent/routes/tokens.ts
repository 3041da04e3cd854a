import { isToken, TOKEN_NAMES, type TokenName } from '../../config/acl.js';
import { defineCoreRoute } from '../../gateway/core-route.js';
import type { Route } from '../../gateway/route.js';
import { invalid, PraetorError } from '../../lib/errors.js';
import { shape } from '../../lib/json/shape.js';
import { refuseAsDisabled } from '../../modules/acl/index.js';
import type { Host } from '../host.js';

const NAMES = new Map<string, TokenName>([
  ...TOKEN_NAMES.map((name) => [name, name] as const),
  ['agent_master', 'agent_recovery'],
  ['acl_token', 'default'],
  ['acl_agent_token', 'agent'],
  ['acl_agent_master_token', 'agent_recovery'],
  ['acl_replication_token', 'replication'],
]);

export function tokenRoute({ config, deps }: Host): Route {
  return defineCoreRoute({
    method: 'PUT',
    path: '/v1/agent/token/:name',
    summary: "Set one of this agent's own tokens",
    requires: { kind: 'agent', name: config.node.name, access: 'write' },
    async handle(request, params) {
      if (!config.acl.isEnabled) refuseAsDisabled();
      const name = NAMES.get(params.name);
      if (!name) throw new PraetorError('not_found', `the agent's tokens are: ${TOKEN_NAMES.join(', ')}`);
      const { Token } = request.json(shape.object({ Token: shape.string }));
      if (!isToken(Token)) throw invalid('Token must be at most 512 printable ASCII characters');
      await deps.tokens.set(name, Token);
      return {};
    },
  });
}
