import { invalid, messageOf, orInvalid, PraetorError, quote } from '../../lib/errors.js';
import { parseJson, stringifyJson } from '../../lib/json/exact.js';
import { shape } from '../../lib/json/shape.js';
import { encodeBase64 } from '../../lib/text/base64.js';
import { decodeText } from '../../lib/text/decode.js';
import { hasControlCharacter } from '../../resource/naming.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print } from '../command.js';
import { flag } from '../flags.js';
import { readDataArgument } from '../input.js';
import { fetchEntries, keyArgument } from './entries.js';

// Consul's exports may name a namespace and a partition. A misspelt "value" must not import as an empty one.
const exportShape = shape.list(
  shape.object({
    key: shape.string,
    flags: shape.uint64,
    value: shape.bytes,
    namespace: shape.string,
    partition: shape.string,
  }),
);

export const exportTree = defineCliCommand({
  usage: '[PREFIX]',
  description: 'Prints the keys that start with a prefix, as JSON that "kv import" reads.',
  flags: apiFlags,
  arity: [0, 1],
  async run({ flags, args }) {
    const entries = await fetchEntries(await connect(flags), keyArgument(args[0]), true);
    const text = stringifyJson(
      entries.map(({ Key, Flags, Value }) => ({ key: Key, flags: Flags, value: encodeBase64(Value) })),
      '\t',
    );
    // Escaped as Consul does it, so that an export kept under version control does not change with the tool.
    print(text.replace(/[<>&\u2028\u2029]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`));
  },
});

export const importTree = defineCliCommand({
  usage: 'DATA',
  description: 'Writes the keys of a "kv export", one by one. DATA is the JSON itself, @FILE, or - for standard input.',
  flags: { prefix: flag.string('PREFIX', 'Put this and a slash before every key'), ...apiFlags },
  arity: [1, 1],
  async run({ flags, args: [data = ''] }) {
    const origin = data.startsWith('@') ? data.slice(1) : 'the import';
    const bytes = await readDataArgument(data);
    const json = parseJson(
      orInvalid(origin, () => decodeText(bytes)),
      origin,
    );
    const entries = exportShape(json, origin);
    const prefix = flags.prefix ? flags.prefix.replace(/\/?$/, '/') : '';
    for (const [position, { key }] of entries.entries()) {
      if (key === '' || hasControlCharacter(prefix + key))
        throw invalid(`${origin}[${position}].key is missing or holds a control character`);
    }
    const api = await connect(flags);
    for (const [position, { key, flags: bits, value, namespace, partition }] of entries.entries()) {
      const params = { flags: bits, ...(namespace && { ns: namespace }), ...(partition && { partition }) };
      await api.call('PUT', `/v1/kv/${prefix}${key}`, params, value).catch((cause: unknown) => {
        const progress = `stopped at ${quote(prefix + key)}, after ${position} of ${entries.length} keys`;
        throw new PraetorError('unknown', `${progress}: ${messageOf(cause)}`, { cause });
      });
      print(`Imported: ${prefix}${key}`);
    }
  },
});
