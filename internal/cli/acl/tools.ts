// The acl commands that are about no one kind of object.
import { text } from 'node:stream/consumers';
import { invalid, orInvalid } from '../../lib/errors.js';
import { stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { decodeText } from '../../lib/text/decode.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, Exit, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';
import { readInput } from '../input.js';
import { completed, TOKEN, textOf } from './objects.js';
import { show, showFlags } from './output.js';

const REFUSED = 2;
/** Consul's command has these names for the agent's tokens, beside those of the API. */
const OTHER_NAMES = new Map(Object.entries({ master: 'agent_recovery', recovery: 'agent_recovery' }));

export const bootstrap = defineCliCommand({
  usage: '[FILE]',
  description: 'Makes the first management token, once. Its secret may be given in a file, or as - on standard input.',
  flags: showFlags,
  arity: [0, 1],
  async run({ flags, args: [file] }) {
    const bytes = file === undefined ? undefined : await readInput(file);
    const body = bytes && stringifyJson({ BootstrapSecret: orInvalid(file ?? '', () => decodeText(bytes)).trim() });
    show(await (await connect(flags)).call('PUT', '/v1/acl/bootstrap', {}, body), flags);
  },
});

export const setAgentToken = defineCliCommand({
  usage: 'TYPE TOKEN',
  description: [
    "Sets one of an agent's own tokens: default, agent, recovery, dns, config_file_service_registration or replication.",
    'The token may be @FILE, or - for standard input.',
  ].join('\n'),
  flags: connectionFlags,
  arity: [2, 2],
  async run({ flags, args: [type = '', token] }) {
    const body = stringifyJson({ Token: (await textOf(token))?.trim() });
    await (await connect(flags)).call('PUT', `/v1/agent/token/${OTHER_NAMES.get(type) ?? type}`, {}, body);
    print(`ACL token "${type}" set successfully`);
  },
});

export const translateRules = defineCliCommand({
  usage: 'RULES',
  description: "Prints legacy rules as a policy's. They may be @FILE, or - for standard input.",
  flags: {
    'token-accessor': flag.switch('The argument is the accessor of a legacy token'),
    'token-secret': flag.switch('The argument is its secret'),
    ...apiFlags,
  },
  arity: [1, 1],
  async run({ flags, args: [argument] }) {
    let rules = (await textOf(argument)) ?? '';
    if (flags['token-accessor'] && flags['token-secret'])
      throw invalid('give -token-accessor or -token-secret, not both');
    if (flags['token-accessor'])
      return print(await text(await (await connect(flags)).stream('GET', `/v1/acl/rules/translate/${rules.trim()}`)));
    if (flags['token-secret']) {
      const token = await (await connect({ ...flags, token: rules.trim() })).call('GET', '/v1/acl/token/self');
      rules = lenient({ Rules: shape.string })(token, 'the answer').Rules;
      if (rules === '') throw invalid('that token has no legacy rules');
    }
    print((await import('../../modules/acl/index.js')).translateRules(rules));
  },
});

export const explain = defineCliCommand({
  usage: 'ACCESS KIND [NAME]',
  description: [
    'Says which rule allows or refuses an action, and exits with 2 if it is refused. ACCESS is read, list or write.',
    'KIND is that of a rule, such as key or operator, or the ID of a type.',
    '',
    '  praetor acl explain write key app/colour',
  ].join('\n'),
  flags: {
    id: flag.string('ID', 'The accessor of the token to ask about (default: the one that this is run with)'),
    'id-namespace': flag.string('NAME', "That token's namespace, if it is not the action's"),
    value: flag.string('TEXT', "The value that a key is to get, for a rule's condition"),
    flags: flag.uint64('N', 'And its flags'),
    format: showFlags.format,
    ...apiFlags,
  },
  arity: [2, 3],
  async run({ flags, args: [access, kind, name] }) {
    const api = await connect(flags);
    const params = {
      access,
      kind,
      name,
      accessor:
        flags.id &&
        (await completed(
          await connect({ ...flags, namespace: flags['id-namespace'] ?? flags.namespace }),
          TOKEN,
          flags.id,
        )),
      'accessor-ns': flags['id-namespace'],
      value: flags.value,
      flags: flags.flags,
    };
    const answer = await api.call('GET', '/v1/acl/explain', params);
    const { Allowed, Reason } = lenient({ Allowed: shape.boolean, Reason: shape.string })(answer, 'the answer');
    print(
      flags.format === 'json' ? stringifyJson(answer ?? null, '    ') : `${Allowed ? 'Allowed' : 'Refused'}: ${Reason}`,
    );
    if (!Allowed) throw new Exit(REFUSED);
  },
});
