// Which sections are copied, and how the two sides differ in each.

import { sameData } from '../../lib/collections/plain-data.js';
import { invalid } from '../../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { authMethods, bindingRules, policies, RESERVED, roles, tokens } from './acl.js';
import { configEntries, externalNodes, keys, namespaces, queries } from './data.js';
import { counterparts, type Item, objectsAt, type Section } from './section.js';
import { checkSides, type Sides } from './sides.js';

const ACL_SECTIONS = [policies, roles, authMethods, bindingRules, tokens];

/** One section of one namespace, on both sides. */
export interface SectionCopy extends Pick<Sides, 'vital'> {
  readonly label: string;
  readonly section: Section;
  readonly source: HttpApi;
  readonly target: HttpApi;
}

export type Entry = readonly [key: string, item: Item];

interface Differences {
  readonly all: Map<string, Item>;
  /** Their counterparts in the target, by the same keys. */
  readonly held: Map<string, Item>;
  readonly pending: Entry[];
  /** What only the target has, which -prune may delete. */
  readonly surplus: Entry[];
}

/** Each section comes after those that it may refer to. */
export async function plan(source: HttpApi, target: HttpApi, skipsAcls: boolean): Promise<SectionCopy[]> {
  const { hasAcls, takesAcls, vital } = await checkSides(source, target);
  if (hasAcls && !takesAcls && !skipsAcls)
    throw invalid('Consul has ACLs, and the target has not: turn them on there, or give -skip-acls');
  const others = (await hasNamespaces(source)) ? await namespaces.read(source) : undefined;
  const sections = [
    ...(hasAcls && !skipsAcls ? ACL_SECTIONS : []),
    ...(others ? [namespaces] : []),
    ...[keys, externalNodes, queries, configEntries],
  ];
  return [
    ...sections.map((section) => ({ label: section.name, section, source, target, vital })),
    ...[...(others?.keys() ?? [])].flatMap((ns) =>
      sections
        .filter(({ isGlobal }) => !isGlobal)
        .map((section) => ({
          label: `${section.name} in ${ns}`,
          section,
          source: source.withParams({ ns }),
          target: target.withParams({ ns }),
          vital,
        })),
    ),
  ];
}

/**
 * An edition without namespaces does not list even the default one, so it says nothing about which the target should
 * have.
 */
export async function hasNamespaces(api: HttpApi): Promise<boolean> {
  const listed = await objectsAt(api, '/v1/namespaces').catch((error: unknown) =>
    error instanceof HttpStatusError && error.status === 404 ? [] : Promise.reject(error),
  );
  return listed.length > 0;
}

export async function differences({ section, source, target, vital }: SectionCopy): Promise<Differences> {
  const copyable = (items: Map<string, Item>): Map<string, Item> =>
    new Map([...items].filter(([, { isOfAgent }]) => !isOfAgent));
  const found = await section.read(source);
  const [all, there] = [copyable(found), copyable(await section.read(target))];
  const held = counterparts(all, there);
  const matched = new Set(held.values());
  const isPending = ([key, { content, compared, skipped, fault }]: Entry): boolean =>
    !skipped &&
    (fault !== undefined || !sameData(compared ?? content, held.get(key)?.compared ?? held.get(key)?.content));
  // What would not be copied is not deleted either. The exception is a revoked token, however soon it expires.
  const isSpared = ([key, { id = '', skipped }]: Entry): boolean =>
    section.governsAccess?.(key)
      ? vital.has(id) || id.startsWith(RESERVED)
      : Boolean(skipped || found.get(key)?.isOfAgent);
  return {
    all,
    held,
    pending: [...all].filter(isPending),
    surplus: [...there].filter((entry) => !matched.has(entry[1]) && !isSpared(entry)),
  };
}
