import { randomUUID } from 'node:crypto';
import { type Timestamp, timestampFromMs } from '@bufbuild/protobuf/wkt';
import type { Token as TokenData } from '../../../gen/praetor/acl/v1/acl_pb.js';
import {
  defineQueryRoute,
  listReply,
  type Module,
  param,
  type Resource,
  type Shape,
  type View,
} from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { shape } from '../../lib/json/shape.js';
import { isUuid } from '../../lib/text/uuid.js';
import { echoed } from '../catalog/index.js';
import { commonFields, endpoint, present, writeEndpoints } from './changes.js';
import { type AclConfig, aclNotFound, demandAcl, demandLocalTokens, hasLocalTokens } from './common.js';
import { defaultsOf, expand } from './grants.js';
import { identityFields } from './identities.js';
import { linksShape } from './links.js';
import { policyJson, roleJson } from './policy-routes.js';
import { checkLifetime, isLive, isLocalToken, methodKey, Token, tokenWithSecret } from './token.js';
import { tokenJson } from './token-json.js';

const { string, boolean, duration, object } = shape;

const time: Shape<Timestamp | undefined> = (value, path) => {
  const text = string(value, path);
  // Go writes a time that is not set as the year 1.
  if (text === '' || text.startsWith('0001-')) return undefined;
  const ms = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/i.test(text) ? Date.parse(text) : Number.NaN;
  if (Number.isNaN(ms)) throw invalid(`${path} must be a time such as 2030-01-31T12:00:00Z`);
  return timestampFromMs(ms);
};

const tokenShape = object({
  ...commonFields,
  ...identityFields,
  AccessorID: string,
  SecretID: string,
  Description: string,
  Policies: linksShape,
  Roles: linksShape,
  Local: boolean,
  AuthMethod: string,
  AuthMethodNamespace: echoed,
  ExpirationTTL: duration,
  ExpirationTime: time,
  CreateTime: echoed,
  Rules: string,
  Legacy: echoed,
  ID: echoed,
});

type IsGlobal = (view: View, id: string, given: ReturnType<typeof tokenShape> | undefined) => boolean;

export function tokenParts(config: AclConfig): Module[] {
  const shown = (view: View, token: Resource<TokenData>, isExpanded: boolean | undefined): JsonObject => ({
    ...tokenJson(view, token),
    ...(isExpanded && expansionJson(view, token, config)),
  });
  const routes = [
    defineQueryRoute({
      path: '/v1/acl/token/:id',
      summary: 'Read one',
      params: { expanded: param.boolean },
      query: (view, { id, expanded }) => ({ json: shown(view, tokenWithAccessor(view, id), expanded) }),
    }),
    defineQueryRoute({
      path: '/v1/acl/token/self',
      summary: "Read the request's own",
      query(view) {
        const token = tokenWithSecret(view, view.caller.token);
        if (!token) throw aclNotFound();
        return { json: tokenJson(view, token) };
      },
    }),
    listRoute,
  ];
  const isGlobal: IsGlobal = (view, id, given) => {
    if (!id && given?.Local) demandLocalTokens(config);
    if (!id) return !given?.Local;
    return !isLocalToken(view, id.toLowerCase());
  };
  return [
    ...writes(isGlobal),
    clone(isGlobal),
    { routes: routes.map((route) => ({ ...route, datacenter: hasLocalTokens(config) ? 'requested' : 'primary' })) },
  ];
}

const writes = (inPrimary: IsGlobal): Module[] =>
  writeEndpoints({
    inPrimary,
    type: Token,
    noun: 'token',
    body: tokenShape,
    idField: 'AccessorID',
    naming: 'if unused',
    dataOf(given, previous, tx) {
      const { ExpirationTTL: ttlMs, ExpirationTime, Rules } = given;
      if (ttlMs && (ExpirationTime || previous))
        throw invalid(previous ? 'ExpirationTime cannot be changed' : 'give ExpirationTTL or ExpirationTime, not both');
      if (ttlMs) checkLifetime(ttlMs, 'ExpirationTTL');
      if (Rules && Rules !== previous?.legacy?.rules)
        throw invalid('Rules are set through the legacy API: link a policy instead');
      return {
        secret: given.SecretID,
        description: given.Description,
        policies: given.Policies,
        roles: given.Roles,
        serviceIdentities: given.ServiceIdentities,
        nodeIdentities: given.NodeIdentities,
        templatedPolicies: given.TemplatedPolicies,
        local: given.Local,
        authMethod: given.AuthMethod,
        expirationTime: ttlMs ? timestampFromMs(tx.now.getTime() + Math.round(ttlMs)) : ExpirationTime,
        legacy: Rules ? previous?.legacy : undefined,
      };
    },
    json: tokenJson,
  });

const clone = (inPrimary: IsGlobal): Module =>
  endpoint<ReturnType<typeof tokenShape>>({
    inPrimary,
    name: 'acl.clone-token',
    method: 'PUT',
    path: '/v1/acl/token/:id/clone',
    summary: 'Make another with the same links',
    body: present(tokenShape),
    made: 'AccessorID',
    apply(tx, id, { Description, Namespace: namespace }) {
      tx.demand({ kind: 'acl', namespace: namespace || tx.namespace, name: '', access: 'write' });
      const { data } = tokenWithAccessor(tx, id, namespace);
      if (data.authMethod || data.legacy?.rules)
        throw invalid('a token from a login, or with legacy rules, cannot be cloned');
      const live = expand(tx, namespace || tx.namespace, data);
      const policies = data.policies.filter((each) => live.policies.some((policy) => policy.id.name === each));
      const roles = live.roles.map((role) => role.id.name);
      const copy = {
        ...data,
        policies,
        roles,
        secret: '',
        legacy: undefined,
        description: Description || data.description,
      };
      return tokenJson(tx, tx.write(Token, { namespace, name: randomUUID(), data: copy }));
    },
  });

const listRoute = defineQueryRoute({
  path: '/v1/acl/tokens',
  summary: 'List the tokens',
  params: {
    policy: param.string,
    role: param.string,
    servicename: param.string,
    authmethod: param.string,
    'authmethod-ns': param.string,
  },
  query(view, { policy, role, servicename, authmethod, 'authmethod-ns': methodNamespace }) {
    demandAcl(view, 'read');
    const method =
      authmethod && methodKey(methodNamespace || (view.namespace === '*' ? 'default' : view.namespace), authmethod);
    const filters = [
      ['policy', policy],
      ['role', role],
      ['service', servicename],
      ['method', method],
    ] as const;
    const [match, another] = filters.flatMap(([index, value]) =>
      value ? [{ index, value: value.toLowerCase() }] : [],
    );
    if (another) throw invalid('give only one of ?policy, ?role, ?servicename and ?authmethod');
    return listReply(view, Token, { match }, (token) => {
      const Legacy = Boolean(token.data.legacy?.rules) || undefined;
      return isLive(view, token) ? { ...tokenJson(view, token), Rules: undefined, Legacy } : undefined;
    });
  },
});

export function tokenWithAccessor(view: View, accessor: string, namespace?: string): Resource<TokenData> {
  // The check omits the ID, so that a secret which was sent here by mistake does not appear in the error.
  view.demand({ kind: 'acl', namespace: namespace || view.namespace, name: '', access: 'read' });
  if (!isUuid(accessor)) throw invalid('an accessor ID is a UUID');
  const token = view.get(Token, { namespace, name: accessor.toLowerCase() });
  if (!token || !isLive(view, token)) throw aclNotFound();
  return token;
}

function expansionJson(view: View, { id, data }: Resource<TokenData>, config: AclConfig): JsonObject {
  const defaults = defaultsOf(view, id.namespace);
  const parts = [expand(view, id.namespace, data), expand(view, 'default', defaults)];
  const isReadable = ({ id: { namespace } }: Resource): boolean =>
    view.allows({ kind: 'acl', namespace, name: '', access: 'read' });
  return {
    ExpandedPolicies: parts
      .flatMap(({ policies }) => policies)
      .filter(isReadable)
      .map((each) => policyJson(view, each)),
    ExpandedRoles: parts
      .flatMap(({ roles }) => roles)
      .filter(isReadable)
      .map((each) => roleJson(view, each)),
    NamespaceDefaultPolicyIDs: defaults.policies,
    NamespaceDefaultRoleIDs: defaults.roles,
    AgentACLDefaultPolicy: config.defaultPolicy,
  };
}
