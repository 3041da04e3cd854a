import { invalid } from '../../lib/errors.js';
import { isJsonObject, parseJson, stringifyJson } from '../../lib/json/exact.js';
import { decodeText } from '../../lib/text/decode.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print } from '../command.js';
import { flag } from '../flags.js';
import { readInput } from '../input.js';

const PATH = '/v1/connect/ca/configuration';

export const getConfig = defineCliCommand({
  usage: '',
  description: "Prints the settings of the mesh's certificate authority, in JSON.",
  flags: apiFlags,
  arity: [0, 0],
  async run({ flags }) {
    print(stringifyJson((await (await connect(flags)).call('GET', PATH)) ?? null, '\t'));
  },
});

export const setConfig = defineCliCommand({
  usage: '',
  description:
    "Replaces the settings of the mesh's certificate authority. Another provider, key or kind of key rotates the root.",
  flags: {
    'config-file': flag.string('FILE', 'The settings, in JSON'),
    'force-without-cross-signing': flag.switch(
      'Do not have the old root cross-sign the new one. Connections may fail for a moment',
    ),
    ...apiFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const file = flags['config-file'];
    if (!file) throw invalid('give -config-file');
    const given = parseJson(decodeText(await readInput(file)), file);
    if (!isJsonObject(given)) throw invalid(`${file} must hold an object`);
    const forced = flags['force-without-cross-signing'] && { ForceWithoutCrossSigning: true };
    await (await connect(flags)).call('PUT', PATH, {}, stringifyJson({ ...given, ...forced }));
    print('Configuration updated!');
  },
});
