// The names by which a command line may refer to a type.
import type { TypeInfo } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, quote } from '../../lib/errors.js';
import { suggest } from '../../lib/text/suggest.js';
import { typeFromWire } from '../../resource/service/wire.js';

export const TYPE_HELP =
  'TYPE is group.version.Kind, group.Kind, the kind, its plural or a short name, in any case: kv.v1.Entry, entries or kv.';

/** In lower case. */
export function namesOfType({ type, shortNames }: TypeInfo): string[] {
  const kind = type?.kind.toLowerCase() ?? '';
  const plural = /(s|x|ch|sh)$/.test(kind) ? `${kind}es` : `${kind.replace(/(?<![aeiou])y$/, 'ie')}s`;
  return [typeFromWire(type).toLowerCase(), `${type?.group}.${kind}`, kind, plural, ...shortNames];
}

/** A name without a version stands for the kind's newest. */
export function typeNamed(types: readonly TypeInfo[], name: string): TypeInfo {
  const called = types.filter((each) => namesOfType(each).includes(name.toLowerCase()));
  // A short name comes before another kind's plural, but not before its name.
  const chosen = called.filter(({ type, shortNames }) =>
    [type?.kind.toLowerCase(), ...shortNames].includes(name.toLowerCase()),
  );
  const found = chosen.length > 0 ? chosen : called;
  const ids = (listed: readonly TypeInfo[]): string => listed.map(({ type }) => typeFromWire(type)).join(', ');
  if (new Set(found.map(({ storedUnder, type }) => storedUnder || typeFromWire(type))).size > 1)
    throw invalid(`${quote(name)} could be any of ${ids(found)}`);
  const [newest] = found.sort((a, b) => rankOf(b).localeCompare(rankOf(a), 'en', { numeric: true }));
  if (newest) return newest;
  if (name.includes('/')) throw invalid(`give the type and the name as two arguments, and not as ${quote(name)}`);
  const hint = suggest(name.toLowerCase(), types.flatMap(namesOfType));
  throw invalid(`the agent has no type ${quote(name)}${hint}. It has ${ids(types)}`);
}

/** As in Kubernetes, any stable version comes before a beta, and that before an alpha. */
function rankOf({ type }: TypeInfo): string {
  const [, major, stage, minor] = /^v(\d+)([a-z]*)(\d*)$/.exec(type?.groupVersion ?? '') ?? [];
  return `${stage || 'zzz'} ${major} ${minor}`;
}
