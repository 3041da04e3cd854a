import { invalid } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { connect } from '../api.js';
import { defineCliCommand } from '../command.js';
import { type FlagValues, flag } from '../flags.js';
import { identityFlags, links, nodeIdentities, policyFlags, serviceIdentities } from './links.js';
import {
  choiceFlags,
  deleteCommand,
  fetchChosen,
  type Kind,
  listCommand,
  objectsIn,
  readCommand,
  save,
} from './objects.js';
import { show, showFlags } from './output.js';
import { templatedPolicies, templateFlags, templateUpdateFlags, updatedTemplatedPolicies } from './template-flags.js';

const ROLE: Kind = { noun: 'role', plural: 'roles', key: 'ID', isNamed: true };

const fieldFlags = {
  name: flag.string('NAME', 'Its name'),
  description: flag.string('TEXT', 'What it is for'),
  ...policyFlags,
  ...identityFlags,
};

function fieldsOf(flags: FlagValues<typeof fieldFlags>, kept: JsonObject = {}): JsonObject {
  return {
    Name: flags.name ?? kept.Name,
    Description: flags.description ?? kept.Description,
    Policies: [...objectsIn(kept.Policies), ...links(flags['policy-id'], flags['policy-name'])],
    ServiceIdentities: [...objectsIn(kept.ServiceIdentities), ...serviceIdentities(flags['service-identity'])],
    NodeIdentities: [...objectsIn(kept.NodeIdentities), ...nodeIdentities(flags['node-identity'])],
  };
}

export const create = defineCliCommand({
  usage: '',
  description: 'Creates a role.',
  flags: { ...fieldFlags, ...templateFlags, ...showFlags },
  arity: [0, 0],
  async run({ flags }) {
    if (!flags.name) throw invalid('a role needs a -name');
    const TemplatedPolicies = await templatedPolicies(
      flags['templated-policy'],
      flags['templated-policy-file'],
      flags.var,
    );
    show(await save(await connect(flags), ROLE, { ...fieldsOf(flags), TemplatedPolicies }), flags);
  },
});

export const update = defineCliCommand({
  usage: '',
  description: 'Changes a role, and adds to its links. With -id, -name renames it.',
  flags: {
    ...choiceFlags(ROLE),
    ...fieldFlags,
    ...templateUpdateFlags,
    'no-merge': flag.switch('Keep nothing but its name'),
    ...showFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    const stored = await fetchChosen(api, ROLE, flags);
    const kept = flags['no-merge'] ? { Name: stored.Name } : stored;
    const fields = { ...fieldsOf(flags, kept), TemplatedPolicies: await updatedTemplatedPolicies(flags, kept) };
    show(await save(api, ROLE, fields, stored), flags);
  },
});

export const read = readCommand(ROLE);
export const list = listCommand(ROLE);
export const remove = deleteCommand(ROLE);
