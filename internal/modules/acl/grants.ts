// Resolves a token to the rules that apply to it.

import { create } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import type { Policy as PolicyData, Role as RoleData, Token as TokenData } from '../../../gen/praetor/acl/v1/acl_pb.js';
import { type Grants, GrantsSchema, type Source } from '../../../gen/praetor/acl/v1/calls_pb.js';
import { defineExtensionPoint, defineQuery, type Query, type Resource, type View } from '../../../sdk/authoring.js';
import { isBootstrapped } from './bootstrap.js';
import { type AclConfig, aclNotFound } from './common.js';
import { countsIn, identityRules } from './identities.js';
import { linked } from './links.js';
import { GLOBAL_MANAGEMENT, GLOBAL_RULES, Policy } from './policy.js';
import { isRemoteToken, remoteGrants } from './remote-tokens.js';
import { Role } from './role.js';
import { ANONYMOUS, expiryOf, tokenWithSecret } from './token.js';

export type Links = Pick<TokenData, 'policies' | 'roles'>;
type SourceInit = Omit<Source, '$typeName'>;

/**
 * Gives a namespace's default policies and roles, which are in the default namespace. It gives undefined if the
 * namespace's tokens are no longer valid.
 */
export const namespaceDefaults =
  defineExtensionPoint<(view: View, namespace: string) => Links | undefined>('acl.namespaceDefaults');

// The management policy always has this version's rules, whichever version stored it.
const MANAGEMENT: SourceInit = {
  key: GLOBAL_MANAGEMENT,
  label: 'policy global-management',
  namespace: 'default',
  rules: GLOBAL_RULES,
  legacy: false,
};

/** Throws if there is no such token. */
export function grantsOfSecret(view: View, secret: string, config: AclConfig): Grants {
  if (isRemoteToken(view, secret, config)) return remoteGrants(view, secret, config);
  const token = tokenWithSecret(view, secret || ANONYMOUS.secret);
  if (token) return grantsOf(view, token, config);
  // The anonymous and initial management tokens are valid from the start, before they have been stored.
  const unstored = { namespace: 'default', allowsByDefault: config.defaultPolicy === 'allow' };
  if (secret === '' || secret === ANONYMOUS.secret)
    return create(GrantsSchema, { ...unstored, accessor: ANONYMOUS.accessor });
  if (secret === config.initialManagement && !isBootstrapped(view))
    return create(GrantsSchema, { ...unstored, own: [MANAGEMENT] });
  throw aclNotFound();
}

export function grantsOf(
  view: View,
  { id, data, generation }: Resource<TokenData>,
  { datacenter, defaultPolicy }: AclConfig,
): Grants {
  const { namespace } = id;
  const legacy = data.legacy?.rules
    ? [{ key: generation, label: 'legacy rules', namespace, rules: data.legacy.rules, legacy: true }]
    : [];
  return create(GrantsSchema, {
    accessor: id.name,
    namespace,
    expires: expiryOf(data),
    local: data.local,
    own: [...sourcesOf(view, namespace, data, datacenter), ...identitySources(data, namespace, datacenter), ...legacy],
    defaults: sourcesOf(view, 'default', defaultsOf(view, namespace), datacenter),
    allowsByDefault: defaultPolicy === 'allow',
  });
}

export function defaultsOf(view: View, namespace: string): Links {
  const found = view.extensions(namespaceDefaults).map((lookUp) => lookUp(view.system, namespace));
  if (found.includes(undefined)) throw aclNotFound();
  return { policies: found.flatMap((each) => each?.policies ?? []), roles: found.flatMap((each) => each?.roles ?? []) };
}

/** The roles that are linked, and the policies that are linked directly or through those. */
export function expand(
  view: View,
  namespace: string,
  links: Links,
): { roles: Resource<RoleData>[]; policies: Resource<PolicyData>[] } {
  const roles = linked(view, Role, namespace, links.roles);
  const ids = new Set([...links.policies, ...roles.flatMap(({ data }) => data.policies)]);
  return { roles, policies: linked(view, Policy, namespace, [...ids]) };
}

function sourcesOf(view: View, namespace: string, links: Links, datacenter: string): SourceInit[] {
  const { roles, policies } = expand(view, namespace, links);
  return [
    ...policies
      .filter(({ data }) => countsIn(data.datacenters, datacenter))
      .map(({ id, generation: key, data }) =>
        id.name === GLOBAL_MANAGEMENT
          ? MANAGEMENT
          : { key, label: `policy ${data.name}`, namespace, rules: data.rules, legacy: false },
      ),
    ...roles.flatMap(({ data }) => identitySources(data, namespace, datacenter)),
  ];
}

function identitySources(holder: TokenData | RoleData, namespace: string, datacenter: string): SourceInit[] {
  return identityRules(holder, datacenter).map((each) => ({
    ...each,
    key: `${each.label} in ${namespace}`,
    namespace,
    legacy: false,
  }));
}

/** What a client agent asks with a token, to learn what that token may do. */
export const ownGrants = defineQuery({
  name: 'acl.grants',
  input: EmptySchema,
  output: GrantsSchema,
  run: () => ({ disabled: true }),
});

/** The query as a server with ACLs answers it. */
export function enforcedGrants(config: AclConfig): Query<typeof EmptySchema, typeof GrantsSchema> {
  return { ...ownGrants, run: (view) => grantsOfSecret(view.system, view.caller.token, config) };
}
