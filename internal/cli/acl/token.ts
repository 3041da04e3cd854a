import { invalid } from '../../lib/errors.js';
import { type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { formatDuration } from '../../lib/time/duration.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print } from '../command.js';
import { type FlagValues, flag } from '../flags.js';
import { identityFlags, links, nodeIdentities, policyFlags, serviceIdentities } from './links.js';
import { type Choice, fetchChosen, listCommand, objectsIn, save, TOKEN } from './objects.js';
import { show, showFlags } from './output.js';
import { templatedPolicies, templateFlags, templateUpdateFlags, updatedTemplatedPolicies } from './template-flags.js';

const idFlags = {
  id: flag.string('ID', 'Its accessor ID, or the start of that'),
  'accessor-id': flag.string('ID', 'The same'),
};
const description = flag.string('TEXT', 'What it is for');
const linkFlags = {
  ...policyFlags,
  'role-id': flag.strings('ID', 'Link a role. May be repeated'),
  'role-name': flag.strings('NAME', 'The same, by its name'),
  ...identityFlags,
};

type LinkFlag = keyof typeof linkFlags;

const appendFlags = Object.fromEntries(
  Object.entries(linkFlags).map(([name, each]) => [
    `append-${name}`,
    { ...each, help: `As -${name}, and keep the others` },
  ]),
) as Record<`append-${LinkFlag}`, (typeof linkFlags)[LinkFlag]>;

function chosen(flags: FlagValues<typeof idFlags>): Choice {
  return { id: flags['accessor-id'] ?? flags.id };
}

function linksOf(
  get: (name: LinkFlag) => readonly string[],
): Record<'Policies' | 'Roles' | 'ServiceIdentities' | 'NodeIdentities', JsonObject[]> {
  return {
    Policies: links(get('policy-id'), get('policy-name')),
    Roles: links(get('role-id'), get('role-name')),
    ServiceIdentities: serviceIdentities(get('service-identity')),
    NodeIdentities: nodeIdentities(get('node-identity')),
  };
}

export const create = defineCliCommand({
  usage: '',
  description: 'Creates a token.',
  flags: {
    description,
    ...linkFlags,
    ...templateFlags,
    accessor: flag.string('UUID', 'Its accessor ID (default: random)'),
    secret: flag.string('UUID', 'Its secret (default: random)'),
    local: flag.switch('It is for this datacenter only'),
    'expires-ttl': flag.duration('How long it lasts, from 1m to 24h (default: for ever)'),
    ...showFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const TemplatedPolicies = await templatedPolicies(
      flags['templated-policy'],
      flags['templated-policy-file'],
      flags.var,
    );
    const linked = { ...linksOf((name) => flags[name]), TemplatedPolicies };
    if (Object.values(linked).flat().length === 0) throw invalid('a token needs at least one policy, role or identity');
    const ttlMs = flags['expires-ttl'];
    const fields = {
      AccessorID: flags.accessor,
      SecretID: flags.secret,
      Description: flags.description,
      Local: flags.local,
      ExpirationTTL: ttlMs ? formatDuration(ttlMs) : undefined,
    };
    show(await save(await connect(flags), TOKEN, { ...fields, ...linked }), flags);
  },
});

export const update = defineCliCommand({
  usage: '',
  description: 'Changes a token. The links of a kind that it is given replace those that it had of that kind.',
  flags: {
    ...idFlags,
    description,
    ...linkFlags,
    ...appendFlags,
    ...templateUpdateFlags,
    'merge-policies': flag.switch('Keep the policies that it has'),
    'merge-roles': flag.switch('Keep its roles'),
    'merge-service-identities': flag.switch('Keep its service identities'),
    'merge-node-identities': flag.switch('Keep its node identities'),
    'upgrade-legacy': flag.switch('Drop its legacy rules'),
    ...showFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    const stored = await fetchChosen(api, TOKEN, chosen(flags));
    const [given, appended] = [linksOf((name) => flags[name]), linksOf((name) => flags[`append-${name}`])];
    const merged = (field: keyof typeof given, keeps: boolean): JsonObject[] => [
      ...(keeps || given[field].length === 0 ? objectsIn(stored[field]) : []),
      ...given[field],
      ...appended[field],
    ];
    const fields = {
      ...stored,
      Description: flags.description ?? stored.Description,
      Rules: flags['upgrade-legacy'] ? undefined : stored.Rules,
      Policies: merged('Policies', flags['merge-policies']),
      Roles: merged('Roles', flags['merge-roles']),
      ServiceIdentities: merged('ServiceIdentities', flags['merge-service-identities']),
      NodeIdentities: merged('NodeIdentities', flags['merge-node-identities']),
      TemplatedPolicies: await updatedTemplatedPolicies(flags, stored),
    };
    show(await save(api, TOKEN, fields, stored), flags);
  },
});

export const read = defineCliCommand({
  usage: '',
  description: 'Prints one token.',
  flags: {
    ...idFlags,
    self: flag.switch('The one that this command is run with'),
    expanded: flag.switch('With its policies and roles'),
    ...showFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    if (flags.self && (flags.expanded || chosen(flags).id)) throw invalid('-self goes with neither -id nor -expanded');
    show(
      await (flags.self
        ? api.call('GET', '/v1/acl/token/self')
        : fetchChosen(api, TOKEN, chosen(flags), flags.expanded)),
      flags,
    );
  },
});

export const clone = defineCliCommand({
  usage: '',
  description: 'Makes another token with the same links.',
  flags: { ...idFlags, description, ...showFlags },
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    const { AccessorID } = await fetchChosen(api, TOKEN, chosen(flags));
    show(
      await api.call('PUT', `/v1/acl/token/${AccessorID}/clone`, {}, stringifyJson({ Description: flags.description })),
      flags,
    );
  },
});

export const remove = defineCliCommand({
  usage: '',
  description: 'Deletes one token.',
  flags: { ...idFlags, ...apiFlags },
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    const { AccessorID } = await fetchChosen(api, TOKEN, chosen(flags));
    await api.call('DELETE', `/v1/acl/token/${AccessorID}`);
    print(`Token "${AccessorID}" deleted successfully`);
  },
});

export const list = listCommand(TOKEN);
