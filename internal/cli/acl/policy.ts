import { invalid } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { connect } from '../api.js';
import { defineCliCommand } from '../command.js';
import { type FlagValues, flag } from '../flags.js';
import {
  choiceFlags,
  deleteCommand,
  fetchChosen,
  type Kind,
  listCommand,
  overlaid,
  readCommand,
  save,
  textOf,
} from './objects.js';
import { show, showFlags } from './output.js';

const POLICY: Kind = { noun: 'policy', plural: 'policies', key: 'ID', isNamed: true };

const fieldFlags = {
  name: flag.string('NAME', 'Its name'),
  description: flag.string('TEXT', 'What it is for'),
  rules: flag.string('RULES', 'Its rules, or @FILE, or - for standard input'),
  'valid-datacenter': flag.strings('NAME', 'It counts only there. May be repeated'),
};

async function fieldsOf({
  name,
  description,
  rules,
  'valid-datacenter': datacenters,
}: FlagValues<typeof fieldFlags>): Promise<JsonObject> {
  return {
    Name: name,
    Description: description,
    Rules: await textOf(rules),
    Datacenters: datacenters.length > 0 ? datacenters : undefined,
  };
}

export const create = defineCliCommand({
  usage: '',
  description: 'Creates a policy.',
  flags: { ...fieldFlags, ...showFlags },
  arity: [0, 0],
  async run({ flags }) {
    if (!flags.name) throw invalid('a policy needs a -name');
    show(await save(await connect(flags), POLICY, await fieldsOf(flags)), flags);
  },
});

export const update = defineCliCommand({
  usage: '',
  description: 'Changes a policy, and keeps what it is not given. With -id, -name renames it.',
  flags: { ...choiceFlags(POLICY), ...fieldFlags, 'no-merge': flag.switch('Keep nothing but its name'), ...showFlags },
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    const stored = await fetchChosen(api, POLICY, flags);
    show(
      await save(
        api,
        POLICY,
        overlaid(flags['no-merge'] ? { Name: stored.Name } : stored, await fieldsOf(flags)),
        stored,
      ),
      flags,
    );
  },
});

export const read = readCommand(POLICY);
export const list = listCommand(POLICY);
export const remove = deleteCommand(POLICY);
