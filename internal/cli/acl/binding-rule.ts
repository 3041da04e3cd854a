import { invalid } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { connect } from '../api.js';
import { defineCliCommand } from '../command.js';
import { type FlagValues, flag } from '../flags.js';
import { choiceFlags, deleteCommand, fetchChosen, type Kind, overlaid, readCommand, save } from './objects.js';
import { show, showFlags } from './output.js';

const RULE: Kind = { noun: 'binding-rule', plural: 'binding-rules', key: 'ID' };

const fieldFlags = {
  description: flag.string('TEXT', 'What it is for'),
  selector: flag.string('EXPRESSION', 'Which identities it is for (default: all)'),
  'bind-type': flag.string('TYPE', 'service (the default), node, role, policy or templated-policy'),
  'bind-name': flag.string('NAME', "Which one. It may hold the identity's attributes"),
  'bind-vars': flag.pairs('A variable of the templated policy, such as name=web. It may hold attributes too'),
};

function fieldsOf(flags: FlagValues<typeof fieldFlags>, kept: JsonObject): JsonObject {
  const given = {
    Description: flags.description,
    Selector: flags.selector,
    BindType: flags['bind-type'],
    BindName: flags['bind-name'],
    BindVars: flags['bind-vars'].length > 0 ? Object.fromEntries(flags['bind-vars']) : undefined,
  };
  return overlaid({ BindType: 'service', ...kept }, given);
}

export const create = defineCliCommand({
  usage: '',
  description: 'Creates a binding rule.',
  flags: { method: flag.string('NAME', 'Its auth method'), ...fieldFlags, ...showFlags },
  arity: [0, 0],
  async run({ flags }) {
    if (!flags.method || !flags['bind-name']) throw invalid('a binding rule needs a -method and a -bind-name');
    show(await save(await connect(flags), RULE, fieldsOf(flags, { AuthMethod: flags.method })), flags);
  },
});

export const update = defineCliCommand({
  usage: '',
  description: 'Changes a binding rule, and keeps what it is not given.',
  flags: {
    ...choiceFlags(RULE),
    ...fieldFlags,
    'no-merge': flag.switch('Keep nothing but its auth method'),
    ...showFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    const stored = await fetchChosen(api, RULE, flags);
    show(await save(api, RULE, fieldsOf(flags, flags['no-merge'] ? {} : stored), stored), flags);
  },
});

export const list = defineCliCommand({
  usage: '',
  description: 'Lists the binding rules.',
  flags: { method: flag.string('NAME', 'Only those of this auth method'), ...showFlags },
  arity: [0, 0],
  run: async ({ flags }) =>
    show(await (await connect(flags)).call('GET', '/v1/acl/binding-rules', { authmethod: flags.method }), flags),
});

export const read = readCommand(RULE);
export const remove = deleteCommand(RULE);
