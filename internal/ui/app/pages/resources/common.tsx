import type { VNode } from 'preact';
import type { JsonObject } from '../../../../lib/json/exact.js';
import { path } from '../../api.js';
import { Badge, type State } from '../../parts/badges.js';
import { Link } from '../../parts/page.js';

export interface TypeName {
  readonly group: string;
  readonly groupVersion: string;
  readonly kind: string;
}

export interface TypeInfo {
  readonly type: TypeName;
  readonly scope: string;
  readonly message: string;
  readonly shortNames?: readonly string[];
}

export interface Id {
  readonly uid: string;
  readonly name: string;
  readonly type: TypeName;
  readonly tenancy?: { readonly namespace?: string };
}

export interface Condition {
  readonly type: string;
  readonly state?: string;
  readonly reason?: string;
  readonly message?: string;
  /** It was reported about data that has changed since. */
  readonly isOutdated?: boolean;
}

export interface Resource<Data = JsonObject> {
  readonly id: Id;
  readonly owner?: Id;
  readonly version: string;
  readonly generation: string;
  readonly labels?: Record<string, string>;
  readonly metadata?: Record<string, string>;
  readonly status?: Record<
    string,
    { observedGeneration?: string; conditions?: Condition[]; updatedAt?: string; data?: JsonObject }
  >;
  readonly data?: Data;
}

const WITH_SECRETS = ['acl.v1.token', 'acl.v1.authmethod', 'query.v1.preparedquery', 'sync.v1.task'];

export const hasSecrets = (type: string): boolean => WITH_SECRETS.includes(type.toLowerCase());

export function nameOfType({ group, groupVersion, kind }: TypeName): string {
  return `${group}.${groupVersion}.${kind}`;
}

export function pathOfResource(type: string, name: string): string {
  const [group = '', version = '', kind = ''] = type.toLowerCase().split('.');
  return path`/api/${group}/${version}/${kind}/${name}`;
}

export function resourceLink(type: string, name: string, ns: string | undefined, label = name): VNode {
  return (
    <Link page="resources" fields={{ type, name, ...(ns && { ns }) }}>
      {label}
    </Link>
  );
}

export function trailOf(type: string): VNode {
  return (
    <>
      <Link page="resources">Resources</Link>
      <Link page="resources" fields={{ type }}>
        {type}
      </Link>
    </>
  );
}

export function conditionsOf({
  status = {},
  generation,
}: Resource): (Condition & { by: string; updatedAt?: string | undefined })[] {
  return Object.entries(status).flatMap(([by, { conditions = [], observedGeneration, updatedAt }]) =>
    conditions.map((condition) => ({ ...condition, by, updatedAt, isOutdated: observedGeneration !== generation })),
  );
}

export function stateOfCondition({ state, isOutdated }: Condition): State {
  if (state === 'STATE_FALSE' && !isOutdated) return 'critical';
  return state === 'STATE_TRUE' && !isOutdated ? 'passing' : 'warning';
}

export function conditionBadge(condition: Condition): VNode {
  const word = { STATE_TRUE: 'true', STATE_FALSE: 'false' }[condition.state ?? ''] ?? 'unknown';
  return (
    <Badge
      tone={stateOfCondition(condition)}
    >{`${condition.type}: ${word}${condition.isOutdated ? ', outdated' : ''}`}</Badge>
  );
}
