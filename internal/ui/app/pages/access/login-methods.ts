import { read } from '../../api.js';
import { jsonIn, jsonText } from '../../parts/field.js';
import { listed } from '../../parts/removal.js';
import { tokensWith } from './acl.js';
import type { Collection, Item } from './collection.js';

const nameOfRule = ({ AuthMethod, BindType, BindName }: Item): string => `${AuthMethod}: ${BindType} ${BindName}`;

export const AUTH_METHODS: Collection = {
  page: 'auth-methods',
  title: 'Auth methods',
  noun: 'auth method',
  listPath: '/v1/acl/auth-methods',
  path: '/v1/acl/auth-method',
  isGlobal: () => false,
  idOf: ({ Name = '' }) => Name,
  nameOf: ({ Name = '' }) => Name,
  tagsOf: ({ Type, DisplayName }) => [Type, DisplayName],
  fieldsOf: ({ Name }) => [
    ...(Name
      ? []
      : [
          { name: 'Name', isRequired: true },
          { name: 'Type', options: ['jwt', 'oidc', 'kubernetes'] },
        ]),
    { name: 'DisplayName', label: 'Display name' },
    { name: 'Description' },
    { name: 'MaxTokenTTL', label: 'Lifetime of its tokens', placeholder: 'for ever' },
    { name: 'TokenLocality', label: 'Where its tokens hold', options: ['', 'local', 'global'] },
    { name: 'Config', label: 'Configuration', rows: 8, hint: 'In JSON.', isSecret: Boolean(Name) },
    {
      name: 'NamespaceRules',
      label: 'Namespace rules',
      rows: 2,
      placeholder: '[{ "Selector": "", "BindNamespace": "team" }]',
    },
  ],
  valuesOf: ({
    Name = '',
    Type = 'jwt',
    DisplayName = '',
    Description = '',
    MaxTokenTTL = '',
    TokenLocality = '',
    Config,
    NamespaceRules,
  }) => ({
    ...{ Name, Type, DisplayName, Description, MaxTokenTTL, TokenLocality },
    Config: jsonText(Config),
    NamespaceRules: jsonText(NamespaceRules),
  }),
  bodyOf: (values) => ({
    ...values,
    Config: jsonIn(values, 'Config'),
    NamespaceRules: jsonIn(values, 'NamespaceRules'),
  }),
  effectsOf: async ({ Name: authmethod }) => [
    listed(
      'That also deletes',
      'binding rule',
      (await read<Item[]>('/v1/acl/binding-rules', { authmethod }))?.map(nameOfRule),
    ),
    listed('That also deletes', 'token', await tokensWith({ authmethod })),
  ],
};

export const BINDING_RULES: Collection = {
  page: 'binding-rules',
  title: 'Binding rules',
  noun: 'binding rule',
  listPath: '/v1/acl/binding-rules',
  path: '/v1/acl/binding-rule',
  isGlobal: () => false,
  idOf: ({ ID = '' }) => ID,
  nameOf: nameOfRule,
  tagsOf: ({ Selector }) => [Selector || 'every login'],
  fieldsOf: ({ ID }) => [
    ...(ID ? [] : [{ name: 'AuthMethod', label: 'Auth method', isRequired: true }]),
    { name: 'Description' },
    { name: 'Selector', placeholder: 'every login', hint: 'Such as serviceaccount.namespace == "shop".' },
    { name: 'BindType', label: 'Grants a', options: ['service', 'node', 'role', 'policy', 'templated-policy'] },
    { name: 'BindName', label: 'Of the name', isRequired: true },
    { name: 'Variable', label: "The templated policy's variable" },
  ],
  valuesOf: ({ AuthMethod = '', Description = '', Selector = '', BindType = 'service', BindName = '', BindVars }) => ({
    ...{ AuthMethod, Description, Selector, BindType, BindName },
    Variable: BindVars?.Name ?? '',
  }),
  bodyOf: ({ Variable, ...rest }) => ({ ...rest, BindVars: { Name: Variable } }),
  effectsOf: async ({ AuthMethod }) => [
    `Later logins with ${AuthMethod} do not get what it grants. Tokens from earlier ones keep it.`,
  ],
};
