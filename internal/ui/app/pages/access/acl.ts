import { isJsonObject } from '../../../../lib/json/exact.js';
import type { Fields } from '../../address.js';
import { read } from '../../api.js';
import { nameOfToken } from '../../own-token.js';
import { type FieldSpec, faultAt, jsonIn, jsonText } from '../../parts/field.js';
import { listed } from '../../parts/removal.js';
import { token, type Values } from '../../session.js';
import type { Collection, Item } from './collection.js';
import { linksField, linksIn, linksText } from './links.js';

const NAME = { name: 'Name', isRequired: true };
const DESCRIPTION = { name: 'Description' };
const IDENTITIES: FieldSpec = {
  name: 'Identities',
  rows: 3,
  placeholder: '{ "ServiceIdentities": [{ "ServiceName": "web" }] }',
  hint: 'In JSON: ServiceIdentities, NodeIdentities and TemplatedPolicies.',
};

const [EVERYWHERE, LOCAL] = ['all datacenters', 'this datacenter only'];

const named = { isGlobal: () => true, idOf: ({ ID = '' }: Item) => ID, nameOf: ({ Name = '' }: Item) => Name };

export async function tokensWith(fields: Fields): Promise<string[] | undefined> {
  return (await read<Item[]>('/v1/acl/tokens', fields))?.map(nameOfToken);
}

/** Where a policy or a role is granted without a link from a token. */
async function indirectUsesOf(kind: 'policy' | 'role', { ID, Name }: Item): Promise<(string | undefined)[]> {
  const [namespaces, rules] = await Promise.all(
    ['/v1/namespaces', '/v1/acl/binding-rules'].map((at) => read<Item[]>(at)),
  );
  const isDefault = ({ ACLs }: Item): boolean =>
    ACLs?.[kind === 'policy' ? 'PolicyDefaults' : 'RoleDefaults']?.some((link) => link.ID === ID) ?? false;
  const binding = rules?.filter(
    ({ BindType, BindName = '' }) => BindType === kind && (BindName === Name || BindName.includes('${')),
  );
  return [
    listed('It applies to all tokens of', 'namespace', namespaces?.filter(isDefault).map(named.nameOf)),
    listed(
      'It may be granted at login by',
      'binding rule',
      binding?.map((rule) => `${rule.AuthMethod}: ${rule.BindName}`),
    ),
  ];
}

export const POLICIES: Collection = {
  ...named,
  page: 'policies',
  title: 'Policies',
  noun: 'policy',
  listPath: '/v1/acl/policies',
  path: '/v1/acl/policy',
  tagsOf: ({ Datacenters }) => Datacenters ?? [],
  fieldsOf: () => [
    NAME,
    DESCRIPTION,
    { name: 'Rules', rows: 12, placeholder: 'key_prefix "app/" {\n  policy = "read"\n}' },
    { name: 'Datacenters', placeholder: 'all', hint: 'With commas between.' },
  ],
  valuesOf: ({ Name = '', Description = '', Rules = '', Datacenters }) => ({
    Name,
    Description,
    Rules,
    Datacenters: Datacenters?.join(', ') ?? '',
  }),
  bodyOf: (values) => ({ ...values, Datacenters: values.Datacenters?.split(/[\s,]+/).filter(Boolean) }),
  effectsOf: async ({ ID: policy, Name }) => [
    ...(await indirectUsesOf('policy', { ID: policy, Name })),
    listed('It is used by', 'role', (await read<Item[]>('/v1/acl/roles', { policy }))?.map(named.nameOf)),
    listed('It is used by', 'token', await tokensWith({ policy })),
  ],
};

export const ROLES: Collection = {
  ...named,
  page: 'roles',
  title: 'Roles',
  noun: 'role',
  listPath: '/v1/acl/roles',
  path: '/v1/acl/role',
  tagsOf: grantsOf,
  fieldsOf: () => [NAME, DESCRIPTION, linksField('Policies', 'policies'), IDENTITIES],
  valuesOf: (item) => ({ Name: item.Name ?? '', ...grantValues(item) }),
  bodyOf: async (values) => ({ Name: values.Name, ...(await grantBody(values)) }),
  effectsOf: async ({ ID: role, Name }) => [
    ...(await indirectUsesOf('role', { ID: role, Name })),
    listed('It is used by', 'token', await tokensWith({ role })),
  ],
};

export const TOKENS: Collection = {
  page: 'tokens',
  title: 'Tokens',
  noun: 'token',
  listPath: '/v1/acl/tokens',
  path: '/v1/acl/token',
  isGlobal: ({ Local }) => !Local,
  idOf: ({ AccessorID = '' }) => AccessorID,
  nameOf: ({ AccessorID = '' }) => AccessorID,
  tagsOf: (item) => [...grantsOf(item), item.Local && 'local', item.AuthMethod && `from ${item.AuthMethod}`],
  fieldsOf: ({ AccessorID }) => [
    DESCRIPTION,
    linksField('Policies', 'policies'),
    linksField('Roles', 'roles'),
    IDENTITIES,
    ...(AccessorID
      ? []
      : [
          { name: 'Lifetime', placeholder: 'for ever', hint: 'Such as 8h. It cannot be changed later.' },
          { name: 'Holds in', options: [EVERYWHERE, LOCAL] },
        ]),
  ],
  valuesOf: (item) => ({
    ...grantValues(item),
    Roles: linksText(item.Roles),
    'Holds in': item.Local ? LOCAL : EVERYWHERE,
    Expires: item.ExpirationTime ?? '',
  }),
  bodyOf: async (values) => ({
    ...(await grantBody(values)),
    Roles: await linksIn(values.Roles, 'roles'),
    Local: values['Holds in'] === LOCAL,
    // A token that is created again ends when it would have.
    ...(values.Lifetime ? { ExpirationTTL: values.Lifetime } : { ExpirationTime: values.Expires || undefined }),
  }),
  effectsOf: async ({ Description, SecretID }) => [
    Description && `Its description is "${Description}".`,
    SecretID === token.value
      ? 'It is the token that you are logged in with.'
      : 'Whatever uses its secret is refused from then on.',
  ],
};

function grantsOf({ Policies, Roles, ServiceIdentities, NodeIdentities, TemplatedPolicies }: Item): string[] {
  return [
    ...(Policies ?? []).map(({ Name }) => `policy ${Name}`),
    ...(Roles ?? []).map(({ Name }) => `role ${Name}`),
    ...(ServiceIdentities ?? []).map(({ ServiceName }) => `service ${ServiceName}`),
    ...(NodeIdentities ?? []).map(({ NodeName }) => `node ${NodeName}`),
    ...(TemplatedPolicies ?? []).map((each) => `${each.TemplateName} ${each.TemplateVariables?.Name ?? ''}`.trim()),
  ];
}

function grantValues({
  Description = '',
  Policies,
  ServiceIdentities,
  NodeIdentities,
  TemplatedPolicies,
}: Item): Values {
  const identities = Object.entries({ ServiceIdentities, NodeIdentities, TemplatedPolicies }).filter(
    ([, each]) => each?.length,
  );
  return { Description, Policies: linksText(Policies), Identities: jsonText(Object.fromEntries(identities)) };
}

async function grantBody(values: Values): Promise<object> {
  const [given = {}, none] = [
    jsonIn(values, 'Identities'),
    { ServiceIdentities: [], NodeIdentities: [], TemplatedPolicies: [] },
  ];
  if (!isJsonObject(given) || Object.keys(given).some((name) => !Object.hasOwn(none, name)))
    throw faultAt('Identities', `identities are an object with any of ${Object.keys(none).join(', ')}`);
  return { ...none, ...given, Description: values.Description, Policies: await linksIn(values.Policies, 'policies') };
}
