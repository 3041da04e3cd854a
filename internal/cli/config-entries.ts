import { entryJson } from '../config/definitions.js';
import { invalid, orInvalid, PraetorError } from '../lib/errors.js';
import { parseHclOrJson } from '../lib/hcl/parse.js';
import { type Json, stringifyJson } from '../lib/json/exact.js';
import { converted, lenient, shape } from '../lib/json/shape.js';
import { decodeText } from '../lib/text/decode.js';
import { apiFlags, connect } from './api.js';
import { defineCliCommand, print, printTable } from './command.js';
import { type FlagValues, flag } from './flags.js';
import { readInput } from './input.js';

const kind = flag.string('KIND', 'Such as service-defaults');
const name = flag.string('NAME', "The entry's name");
const casFlags = {
  cas: flag.switch('Do it only if the entry is still at -modify-index'),
  'modify-index': flag.uint64('N', 'For -cas. With 0, the default, a write only creates'),
};
const identity = converted(lenient({ Kind: shape.string, Name: shape.string }), ({ Kind, Name }) => ({
  Kind,
  Name: Name || (Kind === 'mesh' ? Kind : ''),
}));

export const write = defineCliCommand({
  usage: 'FILE',
  description: 'Creates or replaces a config entry, from a file in HCL or JSON, or from - for standard input.',
  flags: { ...casFlags, ...apiFlags },
  arity: [1, 1],
  async run({ flags, args: [file = ''] }) {
    const entry = await readEntry(file);
    const { Kind, Name } = identity(entry, file);
    if (!(await (await connect(flags)).call('PUT', '/v1/config', { cas: casOf(flags) }, stringifyJson(entry))))
      throw new PraetorError('aborted', `Config entry not updated: ${Kind}/${Name} has another ModifyIndex`);
    print(`Config entry written: ${Kind}/${Name}`);
  },
});

export const read = defineCliCommand({
  usage: '',
  description: 'Prints a config entry in JSON.',
  flags: { kind, name, ...apiFlags },
  arity: [0, 0],
  async run({ flags }) {
    const path = `/v1/config/${given('kind', flags.kind)}/${given('name', flags.name)}`;
    print(stringifyJson((await (await connect(flags)).call('GET', path)) ?? null, '    '));
  },
});

export const list = defineCliCommand({
  usage: '',
  description: 'Lists the names of the config entries of one kind.',
  flags: { kind, ...apiFlags },
  arity: [0, 0],
  async run({ flags }) {
    const entries = await (await connect(flags)).call('GET', `/v1/config/${given('kind', flags.kind)}`);
    printTable(
      shape
        .list(identity)(entries, 'the answer')
        .map(({ Name }) => [Name]),
    );
  },
});

export const remove = defineCliCommand({
  usage: '',
  description: 'Deletes a config entry.',
  flags: {
    kind,
    name,
    filename: flag.string('FILE', 'Take the kind and the name from this entry'),
    ...casFlags,
    ...apiFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    if (flags.filename && (flags.kind || flags.name)) throw invalid('give -filename, or -kind and -name, not both');
    if (flags.cas && !flags['modify-index']) throw invalid('-cas needs a -modify-index above 0');
    const { Kind, Name } = flags.filename
      ? identity(await readEntry(flags.filename), flags.filename)
      : { Kind: flags.kind, Name: flags.name };
    const entry = `${given('kind', Kind)}/${given('name', Name)}`;
    if (!(await (await connect(flags)).call('DELETE', `/v1/config/${entry}`, { cas: casOf(flags) })))
      throw new PraetorError('aborted', `Config entry not deleted: ${entry} has another ModifyIndex`);
    print(`Config entry deleted: ${entry}`);
  },
});

async function readEntry(file: string): Promise<Json> {
  const bytes = await readInput(file);
  const text = orInvalid(file, () => decodeText(bytes));
  return entryJson(parseHclOrJson({ name: file, text }));
}

function casOf({ cas, 'modify-index': index }: FlagValues<typeof casFlags>): bigint | undefined {
  if (index !== undefined && !cas) throw invalid('-modify-index needs -cas');
  return cas ? (index ?? 0n) : undefined;
}

function given(what: string, value: string | undefined): string {
  if (!value) throw invalid(`the entry's ${what} is missing: give -${what}`);
  return value;
}
