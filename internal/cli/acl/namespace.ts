import { definitionJson } from '../../config/definitions.js';
import { invalid, PraetorError, quote } from '../../lib/errors.js';
import { parseHclOrJson } from '../../lib/hcl/parse.js';
import type { HttpApi } from '../../lib/http/http-api.js';
import { isJsonObject, type Json, type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print } from '../command.js';
import { type FlagValues, flag } from '../flags.js';
import { links } from './links.js';
import { objectsIn, textOf } from './objects.js';
import { show, showFlags } from './output.js';

const fieldFlags = {
  ...showFlags,
  name: flag.string('NAME', 'Its name. Required'),
  description: flag.string('TEXT', 'What it is for'),
  meta: flag.pairs('Metadata. May be repeated'),
  'default-policy-id': flag.strings('ID', 'A policy that counts for all its tokens. May be repeated'),
  'default-policy-name': flag.strings('NAME', 'The same, by its name'),
  'default-role-id': flag.strings('ID', 'A role that counts for all its tokens. May be repeated'),
  'default-role-name': flag.strings('NAME', 'The same, by its name'),
  'show-meta': flag.switch('Show the indexes too'),
};

function objectOf(json: Json | undefined): JsonObject {
  return isJsonObject(json) ? json : {};
}

async function fetchNamespace(api: HttpApi, name: string): Promise<JsonObject> {
  const found = await api.call('GET', `/v1/namespace/${name}`);
  if (!isJsonObject(found)) throw new PraetorError('not_found', `the namespace ${quote(name)} does not exist`);
  return found;
}

/** Links of a kind that is given replace the stored ones of that kind, unless a merge flag is set. */
async function saveFlags(
  api: HttpApi,
  flags: FlagValues<typeof fieldFlags>,
  stored?: JsonObject,
  merges = { acls: false, meta: false },
): Promise<void> {
  const acls = objectOf(stored?.ACLs);
  const defaults = (kept: Json | undefined, given: JsonObject[]): JsonObject[] => [
    ...(merges.acls || given.length === 0 ? objectsIn(kept) : []),
    ...given,
  ];
  const fields = {
    Name: flags.name,
    Description: flags.description ?? stored?.Description,
    Meta: {
      ...((merges.meta || flags.meta.length === 0) && objectOf(stored?.Meta)),
      ...Object.fromEntries(flags.meta),
    },
    ACLs: {
      PolicyDefaults: defaults(acls.PolicyDefaults, links(flags['default-policy-id'], flags['default-policy-name'])),
      RoleDefaults: defaults(acls.RoleDefaults, links(flags['default-role-id'], flags['default-role-name'])),
    },
  };
  show(await api.call('PUT', `/v1/namespace${stored ? `/${flags.name}` : ''}`, {}, stringifyJson(fields)), {
    ...flags,
    meta: flags['show-meta'],
  });
}

function nameIn({ name }: { name: string | undefined }): string {
  if (!name) throw invalid('say which namespace, with -name');
  return name;
}

export const create = defineCliCommand({
  usage: '',
  description: 'Creates a namespace.',
  flags: fieldFlags,
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    if (await api.call('GET', `/v1/namespace/${nameIn(flags)}`))
      throw invalid('that namespace exists: use "namespace update"');
    await saveFlags(api, flags);
  },
});

export const update = defineCliCommand({
  usage: '',
  description: 'Changes a namespace, and keeps what it is not given.',
  flags: {
    ...fieldFlags,
    'merge-acls': flag.switch('Add to its default policies and roles'),
    'merge-meta': flag.switch('Add to its metadata'),
  },
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    await saveFlags(api, flags, await fetchNamespace(api, nameIn(flags)), {
      acls: flags['merge-acls'],
      meta: flags['merge-meta'],
    });
  },
});

export const write = defineCliCommand({
  usage: 'FILE',
  description: 'Creates or replaces a namespace, from a definition in HCL or JSON. - is standard input.',
  flags: showFlags,
  arity: [1, 1],
  async run({ flags, args: [name = ''] }) {
    const text = (await textOf(name === '-' ? name : `@${name}`)) ?? '';
    const json = definitionJson(parseHclOrJson({ name, text }));
    show(await (await connect(flags)).call('PUT', '/v1/namespace', {}, stringifyJson(json)), flags);
  },
});

export const read = defineCliCommand({
  usage: 'NAME',
  description: 'Prints one namespace.',
  flags: showFlags,
  arity: [1, 1],
  run: async ({ flags, args: [name = ''] }) => show(await fetchNamespace(await connect(flags), name), flags),
});

export const list = defineCliCommand({
  usage: '',
  description: 'Lists the namespaces.',
  flags: showFlags,
  arity: [0, 0],
  run: async ({ flags }) => show(await (await connect(flags)).call('GET', '/v1/namespaces'), flags),
});

export const remove = defineCliCommand({
  usage: 'NAME',
  description: 'Deletes a namespace, and then all that is in it.',
  flags: apiFlags,
  arity: [1, 1],
  async run({ flags, args: [name = ''] }) {
    const api = await connect(flags);
    await fetchNamespace(api, name);
    await api.call('DELETE', `/v1/namespace/${name}`);
    print(`Deletion initiated for namespace ${quote(name)}`);
  },
});
