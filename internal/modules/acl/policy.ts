import { PolicySchema } from '../../../gen/praetor/acl/v1/acl_pb.js';
import { defineType } from '../../../sdk/authoring.js';
import { aclObject, checkObjectName, isReserved } from './common.js';
import { checkNameIsFree } from './links.js';
import { checkRules } from './rules/check.js';
import { NAMED_KINDS, PLAIN_KINDS } from './rules/parse.js';

export const GLOBAL_MANAGEMENT = '00000000-0000-0000-0000-000000000001';
export const GLOBAL_READ_ONLY = '00000000-0000-0000-0000-000000000002';

const writeAll = (kind: string): string => `${kind}_prefix "" { policy = "write" }`;
const ALL_TYPES = 'resource_prefix "*" "*" "" { policy = "write" }';
const ALL_SERVICES = 'service_prefix "" { policy = "write" intentions = "write" }';

/** All that can be granted inside a namespace. */
export const NAMESPACE_RULES = [
  'acl = "write"',
  writeAll('key'),
  writeAll('session'),
  ALL_SERVICES,
  ALL_TYPES,
  'node_prefix "" { policy = "read" }',
];

export const GLOBAL_RULES = [
  ...PLAIN_KINDS.map((kind) => `${kind} = "write"`),
  ...NAMED_KINDS.map((kind) => (kind === 'service' ? ALL_SERVICES : writeAll(kind))),
  ALL_TYPES,
  ['namespace_prefix "" {', 'policy = "write"', ...NAMESPACE_RULES].join('\n  '),
  '}\n',
].join('\n');

export const READ_ONLY_RULES = GLOBAL_RULES.replaceAll('"write"', '"read"');

/** A named set of rules. */
export const Policy = defineType({
  ...aclObject,
  kind: 'Policy',
  schema: PolicySchema,
  indexes: { name: ({ name }) => name.toLowerCase() },
  validate({ name, rules, datacenters }, { key, previous, view, caller }) {
    // As in Consul, a name may have one slash.
    checkObjectName(name.replace(/(?<=.)\/(?=.)/, '-'));
    if (/^builtin\//i.test(name) && !isReserved(key.name))
      throw new Error('a Name that starts with "builtin/" is reserved');
    checkNameIsFree(view, Policy, name, key);
    if (isReserved(key.name) && !caller.system && !(rules === previous?.data.rules && datacenters.length === 0))
      throw new Error('of a built-in policy, only the name and the description can be changed');
    checkRules(view, rules, key.namespace);
  },
  validateDelete({ id }) {
    if (isReserved(id.name)) throw new Error('a built-in policy cannot be deleted');
  },
});
