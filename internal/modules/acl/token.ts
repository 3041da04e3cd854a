import { randomUUID } from 'node:crypto';
import { timestampFromDate, timestampMs } from '@bufbuild/protobuf/wkt';
import { type Token as TokenData, TokenSchema } from '../../../gen/praetor/acl/v1/acl_pb.js';
import { defineType, type Resource, type ResourceKey, type View } from '../../../sdk/authoring.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { invalid } from '../../lib/errors.js';
import { isUuid } from '../../lib/text/uuid.js';
import { aclObject, HIDDEN, isReserved, maySeeSecrets } from './common.js';
import { checkIdentities, mergedIdentities } from './identities.js';
import { resolveLinks } from './links.js';
import { Policy } from './policy.js';
import { Role } from './role.js';
import { checkRules } from './rules/check.js';

/** What a request with no token runs as. */
export const ANONYMOUS = { accessor: '00000000-0000-0000-0000-000000000002', secret: 'anonymous' };

const LIFETIME_MS = { shortest: 60_000, longest: 24 * 3_600_000 };
const FIXED = {
  secret: 'SecretID',
  local: 'Local',
  expirationTime: 'ExpirationTime',
  authMethod: 'AuthMethod',
  authMethodNamespace: 'AuthMethodNamespace',
} as const;

/** A secret, and what its holder may do. */
export const Token = defineType({
  ...aclObject,
  kind: 'Token',
  schema: TokenSchema,
  indexes: {
    // Accessors and secrets share one index, so that one token's secret cannot be revealed as another's accessor.
    identifier: ({ secret }, accessor) => [accessor, secret],
    policy: ({ policies }) => policies,
    role: ({ roles }) => roles,
    service: ({ serviceIdentities, templatedPolicies }) => [
      ...serviceIdentities.map(({ serviceName }) => serviceName),
      ...templatedPolicies.flatMap(({ templateName, name }) => (templateName === 'builtin/service' ? name : [])),
    ],
    method: ({ authMethod, authMethodNamespace }) =>
      authMethod ? methodKey(authMethodNamespace, authMethod) : undefined,
    legacy: ({ legacy }) => legacy && 'yes',
  },
  mutate: (data, { key, previous, view, now }) => ({
    ...data,
    ...mergedIdentities(data),
    secret: data.secret || previous?.data.secret || randomUUID(),
    createTime: previous?.data.createTime ?? timestampFromDate(now),
    expirationTime: data.expirationTime ?? previous?.data.expirationTime,
    authMethod: data.authMethod || (previous?.data.authMethod ?? ''),
    authMethodNamespace: data.authMethodNamespace || (previous?.data.authMethodNamespace ?? ''),
    policies: resolveLinks(view, Policy, key.namespace, data.policies, previous?.data.policies),
    roles: resolveLinks(view, Role, key.namespace, data.roles, previous?.data.roles),
  }),
  validate(data, { key, previous, view, caller }) {
    if (previous) checkUnchanged(data, previous.data);
    else checkNew(view, key, data, caller.system);
    checkIdentities(data, key.namespace);
    if (
      data.local &&
      [...data.serviceIdentities, ...data.templatedPolicies].some(({ datacenters }) => datacenters.length > 0)
    )
      throw new Error("a local token's service identities and templated policies cannot name datacenters");
    if (data.legacy && key.namespace !== 'default') throw new Error('only the default namespace has legacy tokens');
    if (data.legacy) checkRules(view, data.legacy.rules, key.namespace, true);
  },
  validateDelete({ id, data }, { caller }) {
    if (id.name === ANONYMOUS.accessor) throw new Error('the anonymous token cannot be deleted');
    if (data.secret === caller.token) throw new Error('a token cannot delete itself');
  },
  redact: ({ id, data }, authorizer) => (maySeeSecrets(authorizer, id) ? undefined : { ...data, secret: HIDDEN }),
});

export function methodKey(namespace: string, method: string): string {
  return `${namespace}/${method.toLowerCase()}`;
}

/** In milliseconds since 1970. 0 is never. */
export function expiryOf({ expirationTime }: TokenData): number {
  return expirationTime ? timestampMs(expirationTime) : 0;
}

/** An expired token is treated as deleted at once, although it is stored until its controller removes it. */
export function isLive(view: View, { data }: Resource<TokenData>): boolean {
  return !data.expirationTime || !view.hasPassed(expiryOf(data));
}

export function tokenWithSecret(view: View, secret: string): Resource<TokenData> | undefined {
  return holdersOf(view, secret).find((token) => token.data.secret === secret && isLive(view, token));
}

export function isLocalToken(view: View, accessor: string): boolean {
  return holdersOf(view, accessor).some(({ id, data }) => id.name === accessor && data.local);
}

export function checkLifetime(ms: number, what: string): void {
  if (!(ms >= LIFETIME_MS.shortest && ms <= LIFETIME_MS.longest))
    throw invalid(`${what} must be from 1 minute to 24 hours`);
}

function holdersOf(view: View, identifier: string): Resource<TokenData>[] {
  return view.system.list(Token, { namespace: '*', match: { index: 'identifier', value: identifier } });
}

// No message here may quote a secret.
function checkNew(view: View, key: ResourceKey, data: TokenData, isSystem: boolean): void {
  const { secret, legacy, createTime, expirationTime } = data;
  if (!isSystem && (isReserved(key.name) || isReserved(secret) || secret === ANONYMOUS.secret))
    throw new Error('that identifier is reserved');
  if (!isSystem && (data.authMethod || data.authMethodNamespace)) throw new Error('only a login sets AuthMethod');
  // The server's own tokens are the anonymous one, and those whose secret its configuration has checked.
  const isWellFormed = isSystem || (legacy ? isLegacySecret(secret) : isUuid(secret));
  if (!isWellFormed)
    throw new Error(legacy ? 'its ID must be at most 512 printable ASCII characters' : 'SecretID must be a UUID');
  if (secret.toLowerCase() === key.name || [key.name, secret].some((each) => holdersOf(view, each).length > 0))
    throw new Error('its AccessorID or SecretID is already in use');
  if (expirationTime && createTime)
    checkLifetime(timestampMs(expirationTime) - timestampMs(createTime), "a token's lifetime");
}

function checkUnchanged(data: TokenData, previous: TokenData): void {
  for (const [field, shown] of Object.entries(FIXED) as [keyof typeof FIXED, string][])
    if (!sameData(data[field], previous[field])) throw new Error(`${shown} cannot be changed`);
}

function isLegacySecret(secret: string): boolean {
  return /^[\x21-\x7e]([\x20-\x7e]{0,510}[\x21-\x7e])?$/.test(secret) && secret !== HIDDEN;
}
