import { invalid, PraetorError } from '../../lib/errors.js';
import { shape } from '../../lib/json/shape.js';
import { encodeBase64 } from '../../lib/text/base64.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print, printError } from '../command.js';
import { flag } from '../flags.js';
import { type Entry, fetchEntries, keyArgument } from './entries.js';

export const get = defineCliCommand({
  usage: '[KEY_OR_PREFIX]',
  description: "Prints a key's value. With -recurse or -keys, lists all that start with a prefix.",
  flags: {
    recurse: flag.switch('Print each key under the prefix, as KEY:VALUE'),
    keys: flag.switch('Print only the keys under the prefix'),
    separator: flag.string('TEXT', 'With -keys, cut each key after this (default: "/"). Empty cuts none'),
    detailed: flag.switch('Print the indexes, flags and session too'),
    base64: flag.switch('Print values in base64'),
    ...apiFlags,
  },
  arity: [0, 1],
  async run({ flags, args }) {
    const key = keyArgument(args[0]);
    if (key === '' && !flags.recurse && !flags.keys) throw invalid('give a key, or -recurse or -keys to list them all');
    const api = await connect(flags);
    if (flags.keys) {
      if (flags.detailed || flags.base64) printError('Warning: -detailed and -base64 have no effect with -keys');
      const names = await api.call('GET', `/v1/kv/${key}`, { keys: true, separator: flags.separator ?? '/' });
      for (const name of shape.list(shape.string)(names, 'the answer')) print(name);
      return;
    }
    if (flags.separator !== undefined) printError('Warning: -separator has no effect without -keys');
    const entries = await fetchEntries(api, key, flags.recurse);
    if (entries.length === 0 && !flags.recurse) throw new PraetorError('not_found', `No key exists at: ${key}`);
    for (const [position, entry] of entries.entries()) {
      const value = flags.base64 ? encodeBase64(entry.Value) : entry.Value;
      if (flags.detailed) print(position > 0 ? '\n' : '', details(entry), value);
      else print(flags.recurse ? `${entry.Key}:` : '', value);
    }
  },
});

/** All the lines, up to where the value goes. */
function details({ Value, ...entry }: Entry): string {
  const lines = Object.entries({ ...entry, Session: entry.Session || '-' }).map(
    ([name, value]) => `${name.padEnd(17)}${value}\n`,
  );
  return lines.join('') + (Value.length > 0 ? 'Value'.padEnd(17) : 'Value');
}
