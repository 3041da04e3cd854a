// What the commands of all kinds of ACL object share.
import { invalid, orInvalid, PraetorError, quote } from '../../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { isJsonArray, isJsonObject, type Json, type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { decodeText } from '../../lib/text/decode.js';
import { isUuid } from '../../lib/text/uuid.js';
import { apiFlags, connect } from '../api.js';
import { type CliCommand, defineCliCommand, print } from '../command.js';
import { type Flag, flag } from '../flags.js';
import { readDataArgument } from '../input.js';
import { show, showFlags } from './output.js';

export interface Kind {
  /** As in its paths. */
  readonly noun: string;
  readonly plural: string;
  /** The field that its path takes. */
  readonly key: 'ID' | 'AccessorID' | 'Name';
  /** It has an ID, and can be found by its name too. */
  readonly isNamed?: boolean;
}

export const TOKEN: Kind = { noun: 'token', plural: 'tokens', key: 'AccessorID' };

export interface Choice {
  readonly id?: string | undefined;
  readonly name?: string | undefined;
}

export function choiceFlags({ key, isNamed }: Kind): Record<keyof Choice, Flag<string | undefined>> {
  const [id, name] = [flag.string('ID', 'Its ID, or the start of that'), flag.string('NAME', 'Its name')];
  return { ...(key !== 'Name' && { id }), ...((key === 'Name' || isNamed) && { name }) } as Record<
    keyof Choice,
    typeof id
  >;
}

/** Fetches the object that the flags select. */
export async function fetchChosen(api: HttpApi, kind: Kind, choice: Choice, expanded = false): Promise<JsonObject> {
  const { noun, key } = kind;
  const { id, name } = choice;
  if (!id && !name)
    throw invalid(
      `say which ${noun}, with ${Object.keys(choiceFlags(kind))
        .map((each) => `-${each}`)
        .join(' or ')}`,
    );
  const path = id ? await completed(api, kind, id) : `${key === 'Name' ? '' : 'name/'}${name}`;
  const absent = new PraetorError('not_found', `there is no such ${noun}`);
  const found = await api
    .call('GET', `/v1/acl/${noun}/${path}`, { expanded })
    .catch((error: unknown) =>
      Promise.reject(error instanceof HttpStatusError && error.status === 404 ? absent : error),
    );
  if (!isJsonObject(found)) throw absent;
  return found;
}

/** Expands a prefix to the one ID that starts with it. */
export async function completed(api: HttpApi, { noun, plural, key }: Kind, start: string): Promise<string> {
  if (isUuid(start)) return start;
  if (noun === 'token' && start === 'anonymous') return '00000000-0000-0000-0000-000000000002';
  const [first, second] = objectsIn(await api.call('GET', `/v1/acl/${plural}`)).filter((each) =>
    String(each[key]).startsWith(start),
  );
  if (!first || second)
    throw invalid(`${first ? 'more than one' : 'no'} ${noun} has an ID that starts with ${quote(start.slice(0, 8))}`);
  return String(first[key]);
}

export function objectsIn(json: Json | undefined): JsonObject[] {
  return isJsonArray(json) ? json.filter(isJsonObject) : [];
}

/** Creates the object or, given the stored one, replaces that. */
export function save(
  api: HttpApi,
  { noun, key }: Kind,
  fields: JsonObject,
  stored?: JsonObject,
): Promise<Json | undefined> {
  return api.call('PUT', `/v1/acl/${noun}${stored ? `/${stored[key]}` : ''}`, {}, stringifyJson(fields));
}

/** The stored fields, overridden by those that were given. */
export function overlaid(stored: JsonObject, given: JsonObject): JsonObject {
  return { ...stored, ...Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)) };
}

/** The text of a flag that takes it as it is, as "@FILE", or as "-" for standard input. */
export async function textOf(argument: string | undefined): Promise<string | undefined> {
  if (argument === undefined) return undefined;
  const bytes = await readDataArgument(argument);
  return orInvalid(argument, () => decodeText(bytes));
}

export function readCommand(kind: Kind): CliCommand {
  return defineCliCommand({
    usage: '',
    description: `Prints one ${kind.noun}.`,
    flags: { ...choiceFlags(kind), ...showFlags },
    arity: [0, 0],
    run: async ({ flags }) => show(await fetchChosen(await connect(flags), kind, flags), flags),
  });
}

export function listCommand({ plural }: Kind): CliCommand {
  return defineCliCommand({
    usage: '',
    description: `Lists the ${plural}.`,
    flags: showFlags,
    arity: [0, 0],
    run: async ({ flags }) => show(await (await connect(flags)).call('GET', `/v1/acl/${plural}`), flags),
  });
}

export function deleteCommand(kind: Kind): CliCommand {
  return defineCliCommand({
    usage: '',
    description: `Deletes one ${kind.noun}.`,
    flags: { ...choiceFlags(kind), ...apiFlags },
    arity: [0, 0],
    async run({ flags }) {
      const api = await connect(flags);
      const id = String((await fetchChosen(api, kind, flags))[kind.key]);
      await api.call('DELETE', `/v1/acl/${kind.noun}/${id}`);
      print(`${kind.noun.replace(/^./, (first) => first.toUpperCase())} ${quote(id)} deleted successfully`);
    },
  });
}
