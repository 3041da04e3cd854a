import { invalid } from '../../lib/errors.js';
import { isJsonObject, type Json, stringifyJson } from '../../lib/json/exact.js';
import { connect } from '../api.js';
import { defineCliCommand } from '../command.js';
import { flag } from '../flags.js';
import { show, showFlags } from './output.js';

import { templatedPolicies, variableFlag } from './template-flags.js';

const name = flag.string('NAME', 'Its name, such as builtin/service');

export const list = defineCliCommand({
  usage: '',
  description: 'Lists the templated policies.',
  flags: showFlags,
  arity: [0, 0],
  async run({ flags }) {
    const all = await (await connect(flags)).call('GET', '/v1/acl/templated-policies');
    const summaries = Object.values(isJsonObject(all) ? all : {})
      .filter(isJsonObject)
      .map(({ TemplateName, Description }): Json => ({ Name: TemplateName, Description }));
    show(flags.format === 'json' ? all : summaries, flags);
  },
});

export const read = defineCliCommand({
  usage: '',
  description: 'Prints a templated policy.',
  flags: { name, ...showFlags },
  arity: [0, 0],
  async run({ flags }) {
    if (!flags.name) throw invalid('give -name');
    show(await (await connect(flags)).call('GET', `/v1/acl/templated-policy/name/${flags.name}`), flags);
  },
});

export const preview = defineCliCommand({
  usage: '',
  description: 'Prints the rules that a templated policy gives.',
  flags: {
    name,
    var: variableFlag,
    file: flag.string('FILE', 'Take the name and the variables from here'),
    ...showFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const [only, another] = await templatedPolicies(flags.name, flags.file, flags.var);
    if (!only || another) throw invalid('give -name, or a -file with one templated policy');
    const path = `/v1/acl/templated-policy/preview/${only.TemplateName}`;
    show(await (await connect(flags)).call('POST', path, {}, stringifyJson(only.TemplateVariables ?? {})), flags);
  },
});
