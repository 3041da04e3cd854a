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
import { GLOBAL_MANAGEMENT, GLOBAL_READ_ONLY, GLOBAL_RULES, Policy, READ_ONLY_RULES } from './policy.js';
import { ANONYMOUS, Token, tokenWithSecret } from './token.js';
import { tokenJson } from './token-json.js';

const NAME = 'done';
const RESET_FILE = 'acl-bootstrap-reset';
const BUILT_IN_POLICIES = [
  {
    id: GLOBAL_MANAGEMENT,
    name: 'global-management',
    description: 'Builtin Policy that grants unlimited access',
    rules: GLOBAL_RULES,
  },
  {
    id: GLOBAL_READ_ONLY,
    name: 'builtin/global-read-only',
    description: 'Builtin Policy that grants read-only access to everything',
    rules: READ_ONLY_RULES,
  },
];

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

export function markBootstrapped(tx: Transaction, accessor: string): void {
  if (!isBootstrapped(tx)) tx.write(Bootstrap, { name: NAME, data: { accessor } });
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
  // A snapshot from a cluster without ACLs, or from an earlier release, lacks built-in policies.
  const reinstaller = defineRunnable({
    name: 'acl/built-ins-after-restore',
    watches: [Policy],
    async run({ client, run }) {
      for (const { id: name } of BUILT_IN_POLICIES)
        if (!(await client.read(Policy, { namespace: 'default', name }))) await run(install, {});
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
  for (const { id, ...builtIn } of BUILT_IN_POLICIES) {
    const stored = tx.get(Policy, id)?.data;
    if (stored?.rules !== builtIn.rules)
      tx.write(Policy, { name: id, data: { ...(stored ?? builtIn), rules: builtIn.rules } });
  }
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
