import { randomUUID } from 'node:crypto';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { NamespaceSchema } from '../../../gen/praetor/namespace/v1/namespace_pb.js';
import {
  defineQuery,
  defineReaction,
  defineType,
  isDeleting,
  namespaceSources,
  type View,
} from '../../../sdk/authoring.js';
import { invalid, quote } from '../../lib/errors.js';
import { NAMESPACE_RULES, namespaceDefaults, Policy, Role, resolveLinks } from '../acl/index.js';
import { checkMeta } from '../catalog/index.js';

export const DEFAULT = 'default';
export const TEARDOWN = 'tenancy/teardown';

/** A namespace. The default one exists whether or not it is stored. */
export const Namespace = defineType({
  group: 'tenancy',
  version: 'v1',
  kind: 'Namespace',
  schema: NamespaceSchema,
  scope: 'partition',
  shortNames: ['ns'],
  columns: [{ name: 'Description', path: 'data.description' }],
  finalizer: TEARDOWN,
  authorizeFirst: true,
  indexes: { policy: ({ policyDefaults }) => policyDefaults, role: ({ roleDefaults }) => roleDefaults },
  mutate: (data, { previous, view }) =>
    previous && isDeleting(previous)
      ? undefined
      : {
          ...data,
          policyDefaults: resolveLinks(view, Policy, DEFAULT, data.policyDefaults, previous?.data.policyDefaults),
          roleDefaults: resolveLinks(view, Role, DEFAULT, data.roleDefaults, previous?.data.roleDefaults),
        },
  validate: ({ meta }) => checkMeta('Meta', meta),
  validateDelete({ id }) {
    if (id.name === DEFAULT) throw new Error('the default namespace cannot be deleted');
  },
  authorize({ key, access, data, change }, authorizer) {
    if (access === 'read' && authorizer.namespace === key.name) return true;
    // A namespace's defaults grant rights to its tokens, so changing them needs permission to manage ACLs.
    const linksOf = (each: typeof data): string => `${each?.policyDefaults ?? ''} ${each?.roleDefaults ?? ''}`;
    const isRelinked = change && linksOf(data) !== linksOf(change.previous);
    return (
      authorizer.allows({ kind: 'namespace', namespace: '', name: key.name, access }) &&
      (!isRelinked || authorizer.allows({ kind: 'acl', namespace: '', name: '', access }))
    );
  },
});

/**
 * With ACLs off, defaults are refused. Otherwise anyone could set up rights that take effect once ACLs are turned on.
 */
export const withoutDefaults: typeof Namespace = {
  ...Namespace,
  validate(data, context) {
    const kept = [context.previous?.data.policyDefaults ?? [], context.previous?.data.roleDefaults ?? []].flat();
    if ([...data.policyDefaults, ...data.roleDefaults].some((id) => !kept.includes(id)))
      throw new Error('PolicyDefaults and RoleDefaults need ACLs to be enabled');
    Namespace.validate?.(data, context);
  },
};

function isOpen(view: View, name: string): boolean {
  const stored = view.system.get(Namespace, name);
  return name === DEFAULT || (stored !== undefined && !isDeleting(stored));
}

export const namespaceExtensions = [
  namespaceSources.add(isOpen),
  namespaceDefaults.add((view, name) => {
    const { policyDefaults = [], roleDefaults = [] } = view.get(Namespace, name)?.data ?? {};
    return isOpen(view, name) ? { policies: policyDefaults, roles: roleDefaults } : undefined;
  }),
];

/** Fails unless things can be created in the namespace of the call. An agent asks before it takes on a service. */
export const requireNamespace = defineQuery({
  name: 'tenancy.require',
  input: EmptySchema,
  output: EmptySchema,
  run(view) {
    if (isOpen(view, view.namespace)) return {};
    throw invalid(`the namespace ${quote(view.namespace)} does not exist`);
  },
});

export const addManagementPolicy = defineReaction({
  to: Namespace,
  run(tx, before, after) {
    if (before || !after || after.id.name === DEFAULT) return;
    const data = {
      name: 'namespace-management',
      description: 'Grants all that can be granted in this namespace',
      rules: `${NAMESPACE_RULES.join('\n')}\n`,
    };
    tx.write(Policy, { namespace: after.id.name, name: randomUUID(), data });
  },
});
