import type { Permission } from '../../../../sdk/authoring.js';
import { Allowance } from './condition.js';
import type { Level } from './parse.js';
import { type Cited, type Entry, Table } from './table.js';

const GRANTS: Record<Level, readonly Permission['access'][]> = {
  deny: [],
  read: ['read'],
  list: ['read', 'list'],
  write: ['read', 'list', 'write'],
};
/** If these kinds have no rule of their own, the operator rule applies. */
const UNDER_OPERATOR = ['mesh', 'peering', 'namespace'];
/** Node rules inside namespaces. They grant read access if no other node rule applies. */
const NODE_READS = 'node reads';
const KEPT_SEARCHES = 256;

export interface Verdict {
  readonly isAllowed: boolean;
  readonly by: Cited;
  /** Why a condition refused. */
  readonly failure?: string;
}

type Scope = Map<string, Table>;

/** Some policies' rules, merged and indexed. */
export class RuleSet {
  readonly #exact = new Map<string, Scope>();
  readonly #prefixes = new Map<string, Scope>();
  /** By kind and namespace, the tables to look in. */
  readonly #searches = new Map<string, Map<string, readonly Table[]>>();

  constructor(rules: readonly Cited[]) {
    for (const cited of rules) {
      const { kind, scope } = cited.rule;
      const isNodeRead = kind === 'node' && (scope.isPrefix || scope.name !== 'default');
      const scopes = scope.isPrefix && !isNodeRead ? this.#prefixes : this.#exact;
      const tables = obtain(scopes, isNodeRead ? 'default' : scope.name, (): Scope => new Map());
      obtain(tables, isNodeRead ? NODE_READS : kind, () => new Table()).add(cited);
    }
  }

  /** Returns undefined if no rule applies. */
  decide(permission: Permission, allowance?: Allowance): Verdict | undefined {
    const { kind, name, access, namespace } = permission;
    for (const table of this.#tablesFor(kind === 'intention' ? 'service' : kind, namespace)) {
      const entry = permission.subtree ? weakestUnder(table, permission) : table.find(name);
      if (entry) return verdictOf(entry, permission, allowance);
    }
    if (kind === 'node' && access === 'read') return this.decide({ ...permission, kind: NODE_READS });
    const inside = kind === 'namespace' && access === 'read' ? this.#anyGrantIn(name) : undefined;
    if (inside) return { isAllowed: true, by: inside.strongest };
    return UNDER_OPERATOR.includes(kind) ? this.decide({ ...permission, kind: 'operator', name: '' }) : undefined;
  }

  /** Returns nothing if no rule applies. Among the rules for the same names, one that grants wins, as it does for writes. */
  decideStatus({ kind, name, namespace }: Permission): { readonly access: boolean | undefined } | undefined {
    const [entry] = this.#tablesFor(kind, namespace).flatMap((table) => table.find(name) ?? []);
    if (!entry) return undefined;
    const { strongest, status } = entry;
    if (strongest.rule.level === 'deny' || (status.has('implied') && !status.has('write')))
      return { access: undefined };
    return { access: status.has('write') || (status.has('read') ? false : undefined) };
  }

  #tablesFor(kind: string, namespace: string): readonly Table[] {
    const known = this.#searches.get(kind)?.get(namespace);
    if (known) return known;
    // A type's ID is "GROUP.VERSION.KIND".
    const [group, , typeKind] = kind.split('.');
    const kinds = typeKind ? [`${group}.${typeKind}`, `${group}.*`, '*.*'] : [kind];
    const scopes =
      namespace === '' && kind !== 'acl' ? [this.#exact.get('default')] : this.#scopesOf(namespace || 'default');
    const tables = scopes.flatMap((scope) => kinds.flatMap((each) => scope?.get(each) ?? []));
    if (this.#searches.size > KEPT_SEARCHES) this.#searches.clear();
    const byNamespace = obtain(this.#searches, kind, () => new Map());
    if (byNamespace.size < KEPT_SEARCHES) byNamespace.set(namespace, tables);
    return tables;
  }

  /** The most specific first. */
  #scopesOf(namespace: string): (Scope | undefined)[] {
    const matching = [...this.#prefixes].filter(([prefix]) => namespace.startsWith(prefix));
    return [this.#exact.get(namespace), ...matching.sort(([a], [b]) => b.length - a.length).map(([, scope]) => scope)];
  }

  #anyGrantIn(namespace: string): Entry | undefined {
    const tables = this.#scopesOf(namespace).flatMap((scope) => [...(scope ?? [])]);
    return tables
      .flatMap(([kind, table]) => (kind === NODE_READS ? [] : table.under('')))
      .find(({ strongest }) => strongest.rule.level !== 'deny');
  }
}

function weakestUnder(table: Table, { kind, name, access }: Permission): Entry | undefined {
  return table.under(name).find((entry) => !GRANTS[levelOf(entry, kind)].includes(access)) ?? table.covering(name);
}

function verdictOf(
  entry: Entry,
  { kind, name, access, content }: Permission,
  allowance: Allowance | undefined,
): Verdict {
  const { strongest, conditional } = entry;
  const isAllowed = GRANTS[levelOf(entry, kind)].includes(access);
  if (isAllowed && content) {
    for (const by of conditional) {
      const failure = by.rule.condition?.judge(name, content, allowance ?? new Allowance());
      if (failure !== true) return { isAllowed: false, by, failure };
    }
  }
  return { isAllowed, by: strongest };
}

function levelOf({ strongest: { rule }, intentions }: Entry, kind: string): Level {
  return kind === 'intention' ? (intentions ?? (rule.level === 'deny' ? 'deny' : 'read')) : rule.level;
}

function obtain<V>(map: Map<string, V>, key: string, make: () => V): V {
  const value = map.get(key) ?? make();
  map.set(key, value);
  return value;
}
