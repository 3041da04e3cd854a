// The objects that every cluster has, and its first management token.

import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { BootstrapSchema, type Token as TokenData } from '../../../gen/praetor/acl/v1/acl_pb.js';
import { ChangeSchema, OutcomeSchema } from '../../../gen/praetor/acl/v1/calls_pb.js';
import {
  defineCommand,
  defineModule,
  defineRoute,
  defineRunnable,
  defineType,
  type Module,
  PraetorError,
  type Resource,
  type Transaction,
  type View,
} from '../../../sdk/authoring.js';
import { invalid, systemCodeOf } from '../../lib/errors.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { isUuid } from '../../lib/text/uuid.js';
import { outcomeOf, replyOf } from './changes.js';
import { type AclConfig, aclObject } from './common.js';
import { GLOBAL_MANAGEMENT, GLOBAL_RULES, Policy } from './policy.js';
import { ANONYMOUS, Token, tokenWithSecret } from './token.js';
import { tokenJson } from './token-json.js';

const NAME = 'done';
const RESET_FILE = 'acl-bootstrap-reset';

function refuseIf(generic: boolean): void {
  if (generic) throw new Error('only a bootstrap changes this');
}

/** Records that the cluster has been bootstrapped. To reset that, an operator writes its index to the reset file. */
export const Bootstrap = defineType({
  ...aclObject,
  kind: 'Bootstrap',
  schema: BootstrapSchema,
  scope: 'cluster',
  validateName() {},
  validate: (_, { generic }) => refuseIf(generic),
  validateDelete: (_, { generic }) => refuseIf(generic),
});

export function isBootstrapped(view: View): boolean {
  return view.system.get(Bootstrap, NAME) !== undefined;
}

export function bootstrapModule(config: AclConfig): Module {
  const install = defineCommand({
    name: 'acl.install',
    input: EmptySchema,
    output: EmptySchema,
    run(tx) {
      tx.demand({ kind: 'acl', namespace: '', name: '', access: 'write' });
      if (!config.primary) installBuiltIns(tx, config);
      return {};
    },
  });
  const bootstrap = defineCommand({
    name: 'acl.bootstrap',
    input: ChangeSchema,
    output: OutcomeSchema,
    run({ system: tx }, { id: secret }) {
      if (!config.isEnabled || tx.namespace !== 'default')
        throw invalid('a bootstrap needs ACLs, and the default namespace');
      if (config.primary) throw invalid('only the primary datacenter is bootstrapped');
      if (secret && !isUuid(secret)) throw invalid('BootstrapSecret must be a UUID');
      installBuiltIns(tx, config);
      const spent = tx.get(Bootstrap, NAME)?.modifyIndex;
      if (spent && spent !== resetIndex(config))
        throw new PraetorError(
          'permission_denied',
          `Permission denied: ACL bootstrap no longer allowed (reset index: ${spent})`,
        );
      const token = makeFirstToken(tx, 'Bootstrap Token (Global Management)', secret);
      return outcomeOf({ ID: token.data.secret, ...tokenJson(tx, token) });
    },
  });
  const installer = defineRunnable({ name: 'acl/built-ins', run: ({ run }) => run(install, {}).then(() => {}) });
  // The built-in policy is absent after a restore of a snapshot from a cluster without ACLs.
  const reinstaller = defineRunnable({
    name: 'acl/built-ins-after-restore',
    watches: [Policy],
    async run({ client, run }) {
      if (!(await client.read(Policy, { namespace: 'default', name: GLOBAL_MANAGEMENT }))) await run(install, {});
    },
  });
  const route = defineRoute({
    method: 'PUT',
    path: '/v1/acl/bootstrap',
    summary: 'Make the first management token',
    datacenter: 'primary',
    async handle(request) {
      const given = request.body.length > 0 ? request.json(lenient({ BootstrapSecret: shape.string })) : undefined;
      return replyOf(await request.system.run(bootstrap, { id: given?.BootstrapSecret }));
    },
  });
  return defineModule({
    types: [Bootstrap],
    commands: [install, bootstrap],
    // A secondary datacenter copies the primary's.
    runnables: config.primary ? [] : [installer, reinstaller],
    routes: [route],
  });
}

function installBuiltIns(tx: Transaction, { initialManagement }: AclConfig): void {
  const described = { name: 'global-management', description: 'Builtin Policy that grants unlimited access' };
  const policy = tx.get(Policy, GLOBAL_MANAGEMENT)?.data ?? described;
  if (!('rules' in policy) || policy.rules !== GLOBAL_RULES)
    tx.write(Policy, { name: GLOBAL_MANAGEMENT, data: { ...policy, rules: GLOBAL_RULES } });
  if (!tx.get(Token, ANONYMOUS.accessor))
    tx.write(Token, {
      name: ANONYMOUS.accessor,
      data: { secret: ANONYMOUS.secret, description: 'Anonymous Token' },
    });
  if (initialManagement && !tokenWithSecret(tx, initialManagement))
    makeFirstToken(tx, 'Initial Management Token', initialManagement);
}

function makeFirstToken(tx: Transaction, description: string, secret: string): Resource<TokenData> {
  const data = { secret, description, policies: [GLOBAL_MANAGEMENT], legacy: { management: true } };
  const token = tx.write(Token, { name: randomUUID(), data });
  tx.write(Bootstrap, { name: NAME, data: { accessor: token.id.name } });
  return token;
}

// Read in the command, so that it is the leader's file that counts.
function resetIndex({ dataDir }: AclConfig): number | undefined {
  try {
    return dataDir === undefined ? undefined : Number(readFileSync(join(dataDir, RESET_FILE), 'utf8'));
  } catch (error) {
    if (systemCodeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}
