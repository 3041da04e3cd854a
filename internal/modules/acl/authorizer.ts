import { LRUCache } from 'lru-cache';
import type { Grants, Source } from '../../../gen/praetor/acl/v1/calls_pb.js';
import type { Authorizer, Permission } from '../../../sdk/authoring.js';
import { Allowance } from './rules/condition.js';
import { parseRules } from './rules/parse.js';
import { RuleSet, type Verdict } from './rules/rule-set.js';
import type { Cited } from './rules/table.js';

/** In characters of rules. */
const KEPT_SIZE = 8 * 2 ** 20;
const ENTRY_SIZE = 256;

const parsed = new LRUCache<string, readonly Cited[]>({ maxSize: KEPT_SIZE });
const compiled = new LRUCache<string, RuleSet>({ maxSize: KEPT_SIZE });

/** One token's permissions. Its rules are compiled once for all the tokens that have the same policies. */
export class TokenAuthorizer implements Authorizer {
  readonly accessor: string;
  readonly namespace: string;
  readonly #own: RuleSet;
  readonly #defaults: RuleSet;
  readonly #allowance = new Allowance();

  constructor(private readonly grants: Grants) {
    this.accessor = grants.accessor;
    this.namespace = grants.namespace;
    this.#own = compile(grants.own);
    this.#defaults = compile(grants.defaults);
  }

  get isLocal(): boolean {
    return this.grants.local;
  }

  get fingerprint(): string {
    return [...this.grants.own, ...this.grants.defaults].map(({ key }) => key).join();
  }

  allows(permission: Permission): boolean {
    return this.decide(permission)?.isAllowed ?? (this.grants.allowsByDefault && permission.kind !== 'acl');
  }

  statusAccess(permission: Permission): boolean | undefined {
    return (this.#own.decideStatus(permission) ?? this.#defaults.decideStatus(permission))?.access;
  }

  /** Returns undefined if no rule applies, which leaves the decision to the default policy. */
  decide(permission: Permission): Verdict | undefined {
    return this.#own.decide(permission, this.#allowance) ?? this.#defaults.decide(permission, this.#allowance);
  }
}

function compile(sources: readonly Source[]): RuleSet {
  const key = sources
    .map((source) => source.key)
    .sort()
    .join();
  let rules = compiled.get(key);
  if (!rules) {
    rules = new RuleSet(sources.flatMap(rulesOf));
    compiled.set(key, rules, { size: sources.reduce((sum, source) => sum + source.rules.length, ENTRY_SIZE) });
  }
  return rules;
}

function rulesOf({ key, label, namespace, rules: text, legacy }: Source): readonly Cited[] {
  const rules = parsed.get(key) ?? parseRules(text, namespace, legacy).map((rule) => ({ rule, label }));
  parsed.set(key, rules, { size: ENTRY_SIZE + text.length });
  return rules;
}
