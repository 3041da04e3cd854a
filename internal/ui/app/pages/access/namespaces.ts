import { read } from '../../api.js';
import { pairsOf } from '../../parts/badges.js';
import { jsonIn, jsonText } from '../../parts/field.js';
import { listed } from '../../parts/removal.js';
import type { Collection } from './collection.js';
import { linksField, linksIn, linksText } from './links.js';

const IN_DEFAULT = { ns: 'default' };

export const NAMESPACES: Collection = {
  page: 'namespaces',
  title: 'Namespaces',
  noun: 'namespace',
  listPath: '/v1/namespaces',
  path: '/v1/namespace',
  isGlobal: () => true,
  idOf: ({ Name = '' }) => Name,
  nameOf: ({ Name = '' }) => Name,
  tagsOf: ({ DeletedAt, Meta }) => [DeletedAt && 'being deleted', ...pairsOf(Meta)],
  fieldsOf: ({ Name }) => [
    ...(Name ? [] : [{ name: 'Name', isRequired: true, hint: 'Lower-case letters, digits and hyphens.' }]),
    { name: 'Description' },
    { name: 'Meta', rows: 3, placeholder: '{ "team": "shop" }' },
    linksField('Policies for all of its tokens', 'policies', IN_DEFAULT),
    linksField('Roles for all of its tokens', 'roles', IN_DEFAULT),
  ],
  valuesOf: ({ Name = '', Description = '', Meta, ACLs }) => ({
    Name,
    Description,
    Meta: jsonText(Meta),
    'Policies for all of its tokens': linksText(ACLs?.PolicyDefaults),
    'Roles for all of its tokens': linksText(ACLs?.RoleDefaults),
  }),
  bodyOf: async (values) => ({
    Name: values.Name,
    Description: values.Description,
    Meta: jsonIn(values, 'Meta'),
    ACLs: {
      PolicyDefaults: await linksIn(values['Policies for all of its tokens'], 'policies', IN_DEFAULT),
      RoleDefaults: await linksIn(values['Roles for all of its tokens'], 'roles', IN_DEFAULT),
    },
  }),
  effectsOf: async ({ Name: ns }) => [
    'Everything in it is deleted too, in every datacenter, including its tokens and sessions.',
    listed('Here it has', 'service', Object.keys((await read<object>('/v1/catalog/services', { ns })) ?? {})),
    listed('Here it has', 'key', await read<string[]>('/v1/kv/', { ns, keys: '' })),
  ],
};
