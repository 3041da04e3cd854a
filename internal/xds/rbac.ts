// Converts intentions to Envoy's RBAC. RBAC policies are unordered, so each one excludes what a higher-precedence
// intention has decided.
import type { Admissions } from '../../gen/praetor/mesh/v1/calls_pb.js';
import type { HttpMatch, Source } from '../../gen/praetor/mesh/v1/entries_pb.js';
import type { PermissionSchema, PrincipalSchema, RbacSchema } from '../../gen/praetor/xds/v1/listener_pb.js';
import { covers, type Subject } from '../modules/mesh/index.js';
import type { Init } from './envoy.js';
import { headerMatchers, stringMatcher } from './matchers.js';

type Permission = Init<typeof PermissionSchema>;
type Principal = Init<typeof PrincipalSchema>;

const ANYTHING: Permission = { any: true };
const EVERYONE: Subject = { namespace: '*', name: '*' };

/** Without `seesRequests`, an intention with Permissions is a denial. */
export function rbacOf(
  { sources, allowsByDefault }: Admissions,
  trustDomain: string,
  seesRequests: boolean,
): Init<typeof RbacSchema> {
  const rules = [
    ...sources.map((source) => ({ who: source, permissions: permissionsOf(source, allowsByDefault, seesRequests) })),
    { who: EVERYONE, permissions: allowsByDefault ? [ANYTHING] : [] },
  ];
  const policies = rules.flatMap(({ who, permissions }, position) => {
    if (permissions.length === 0) return [];
    const higher = rules.slice(0, position).map((rule) => rule.who);
    if (higher.some((other) => covers(other, who))) return [];
    const settled = higher
      .filter((other) => covers(who, other))
      .map((other) => ({ notId: principalOf(other, trustDomain) }));
    const own = principalOf(who, trustDomain);
    const principals = [settled.length > 0 ? { andIds: { ids: [own, ...settled] } } : own];
    return [[`from:${who.namespace}/${who.name}`, { permissions, principals }] as const];
  });
  return { policies: Object.fromEntries(policies) };
}

/** Any of these allows a request. The first of the source's own that matches decides, and else the default does. */
function permissionsOf({ action, permissions }: Source, allowsByDefault: boolean, seesRequests: boolean): Permission[] {
  if (action) return action === 'allow' ? [ANYTHING] : [];
  if (!seesRequests) return [];
  const steps = permissions.map(({ action: verdict, http }) => ({ allows: verdict === 'allow', rule: ruleOf(http) }));
  return [...steps, { allows: allowsByDefault, rule: ANYTHING }].flatMap(({ allows, rule }, position) => {
    const denied = steps.slice(0, position).filter((step) => !step.allows);
    return allows ? [all([rule, ...denied.map((step) => ({ notRule: step.rule }))])] : [];
  });
}

function ruleOf(match: HttpMatch | undefined): Permission {
  const path = stringMatcher({ exact: match?.pathExact, prefix: match?.pathPrefix, regex: match?.pathRegex });
  const headers = match ? headerMatchers(match) : [];
  return all([...(path ? [{ urlPath: { path } }] : []), ...headers.map((header) => ({ header }))]);
}

function all(rules: Permission[]): Permission {
  return rules.length > 1 ? { andRules: { rules } } : (rules[0] ?? ANYTHING);
}

// One pattern, and not a prefix and a suffix: Envoy would take each of those from any of a certificate's names.
function principalOf({ namespace, name }: Subject, trustDomain: string): Principal {
  const part = (text: string): string => (text === '*' ? '[^/]+' : encodeURIComponent(text).replace(/[.*()]/g, '\\$&'));
  const regex = `^spiffe://${part(trustDomain)}/ns/${part(namespace)}/dc/[^/]+/svc/${part(name)}$`;
  return { authenticated: { principalName: { safeRegex: { regex } } } };
}
