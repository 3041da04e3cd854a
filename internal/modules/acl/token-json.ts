import { type Timestamp, timestampDate } from '@bufbuild/protobuf/wkt';
import type { Token as TokenData } from '../../../gen/praetor/acl/v1/acl_pb.js';
import type { Resource, View } from '../../../sdk/authoring.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { shownNamespace } from '../../lib/json/namespace.js';
import { hashOf, placeJson } from './changes.js';
import { identitiesJson } from './identities.js';
import { linked, linksJson } from './links.js';
import { Policy } from './policy.js';
import { Role } from './role.js';

export function tokenJson(view: View, token: Resource<TokenData>): JsonObject {
  const { id, data } = token;
  const { description, policies, roles, serviceIdentities, nodeIdentities, local, legacy } = data;
  return {
    AccessorID: id.name,
    SecretID: data.secret,
    Description: description,
    Policies: linksJson(linked(view, Policy, id.namespace, policies)),
    Roles: linksJson(linked(view, Role, id.namespace, roles)),
    ...identitiesJson(data),
    Rules: legacy?.rules || undefined,
    Local: local,
    AuthMethod: data.authMethod || undefined,
    AuthMethodNamespace: shownNamespace({ namespace: data.authMethodNamespace }),
    ExpirationTime: timeJson(data.expirationTime),
    CreateTime: timeJson(data.createTime),
    // The hash leaves out the secret, because a legacy token's secret may be short enough to guess from it.
    Hash: hashOf([
      description,
      policies,
      roles,
      serviceIdentities,
      nodeIdentities,
      local,
      legacy,
      ...data.templatedPolicies,
    ]),
    ...placeJson(token),
  };
}

function timeJson(time: Timestamp | undefined): string | undefined {
  return time && timestampDate(time).toISOString();
}
