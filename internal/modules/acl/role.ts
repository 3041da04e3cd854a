import { RoleSchema } from '../../../gen/praetor/acl/v1/acl_pb.js';
import { defineType } from '../../../sdk/authoring.js';
import { aclObject, checkObjectName } from './common.js';
import { checkIdentities, mergedIdentities } from './identities.js';
import { checkNameIsFree, resolveLinks } from './links.js';
import { Policy } from './policy.js';

/** A named set of policies and identities. */
export const Role = defineType({
  ...aclObject,
  kind: 'Role',
  schema: RoleSchema,
  indexes: { name: ({ name }) => name.toLowerCase(), policy: ({ policies }) => policies },
  mutate: (data, { key, previous, view }) => ({
    ...data,
    ...mergedIdentities(data),
    policies: resolveLinks(view, Policy, key.namespace, data.policies, previous?.data.policies),
  }),
  validate(data, { key, view }) {
    checkObjectName(data.name, 256);
    checkNameIsFree(view, Role, data.name, key);
    checkIdentities(data, key.namespace);
  },
});
