import { invalid, PraetorError } from '../../lib/errors.js';
import type { HttpApi } from '../../lib/http/http-api.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { encodeBase64 } from '../../lib/text/base64.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print, printTable } from '../command.js';
import { flag } from '../flags.js';
import { keyArgument } from './entries.js';

const SHOWN_LENGTH = 60;
const { uint64, bytes, boolean, string } = shape;
const versionsShape = shape.list(
  lenient({ ModifyIndex: uint64, Flags: uint64, Value: bytes, Deleted: boolean, EndTime: string }),
);

export const history = defineCliCommand({
  usage: 'KEY',
  description: "Lists a key's versions, newest first, each with the start of its value.",
  flags: {
    index: flag.uint64('N', 'Print the whole value of this version'),
    base64: flag.switch('Print values in base64'),
    ...apiFlags,
  },
  arity: [1, 1],
  async run({ flags, args: [argument] }) {
    const versions = await versionsOf(await connect(flags), keyArgument(argument));
    const shown = (value: Uint8Array): string => (flags.base64 ? encodeBase64(value) : Buffer.from(value).toString());
    if (flags.index !== undefined) {
      const { Value } = valueAt(versions, flags.index);
      return print(flags.base64 ? shown(Value) : Value);
    }
    const rows = versions.map(({ ModifyIndex, Flags, Value, Deleted, EndTime }) => {
      const text = shown(Value);
      const value = text.length > SHOWN_LENGTH ? `${text.slice(0, SHOWN_LENGTH)}…` : text;
      return Deleted
        ? [String(ModifyIndex), '', '', '(deleted)']
        : [String(ModifyIndex), EndTime || 'now', String(Flags), value];
    });
    printTable([['Index', 'Until', 'Flags', 'Value'], ...rows]);
  },
});

export const rollback = defineCliCommand({
  usage: 'KEY [INDEX]',
  description:
    'Writes a former value and its flags again: that of INDEX, or else the last that differs from the present one.',
  flags: apiFlags,
  arity: [1, 2],
  async run({ flags, args: [argument, index] }) {
    if (index !== undefined && !/^\d+$/.test(index)) throw invalid('INDEX is a number from "kv history"');
    const [api, key] = [await connect(flags), keyArgument(argument)];
    const versions = await versionsOf(api, key);
    const present = versions.find(({ Deleted, EndTime }) => !Deleted && !EndTime);
    // Locking a key also creates a version, so only versions with different content count.
    const differs = ({ EndTime, Value, Flags }: Versions[number]): boolean =>
      EndTime !== '' && !(present && present.Flags === Flags && Buffer.compare(present.Value, Value) === 0);
    const wanted = index ? valueAt(versions, BigInt(index)) : versions.find(differs);
    if (!wanted) throw new PraetorError('not_found', `${key} has no former value`);
    if (
      !(await api.call('PUT', `/v1/kv/${key}`, { flags: wanted.Flags, cas: present?.ModifyIndex ?? 0n }, wanted.Value))
    )
      throw new PraetorError('aborted', `Did not write to ${key}: it has just been changed by another`);
    print(`Success! ${key} has its value of index ${wanted.ModifyIndex} again`);
  },
});

type Versions = ReturnType<typeof versionsShape>;

async function versionsOf(api: HttpApi, key: string): Promise<Versions> {
  const versions = versionsShape(await api.call('GET', `/v1/kv/${key}`, { history: true }), 'the answer');
  if (versions.length === 0) throw new PraetorError('not_found', `No history exists at: ${key}`);
  return versions;
}

function valueAt(versions: Versions, index: bigint): Versions[number] {
  const found = versions.find(({ ModifyIndex, Deleted }) => ModifyIndex === index && !Deleted);
  if (!found) throw new PraetorError('not_found', `the history has no value at index ${index}`);
  return found;
}
