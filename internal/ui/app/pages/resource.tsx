import type { VNode } from 'preact';
import { type Json, stringifyJson } from '../../../lib/json/exact.js';
import { path } from '../api.js';
import { useLive } from '../live.js';
import { Badge, pairs, type Tone, time } from '../parts/badges.js';
import { Secret } from '../parts/form.js';
import { Loaded } from '../parts/loaded.js';
import { Empty, Facts, Link, Page } from '../parts/page.js';
import { Table } from '../parts/table.js';

export interface TypeName {
  readonly group: string;
  readonly groupVersion: string;
  readonly kind: string;
}

interface Id {
  readonly uid: string;
  readonly name: string;
  readonly type: TypeName;
  readonly tenancy?: { readonly namespace?: string };
}

interface Condition {
  readonly type: string;
  readonly state?: string;
  readonly reason?: string;
  readonly message?: string;
}

export interface Resource {
  readonly id: Id;
  readonly owner?: Id;
  readonly version: string;
  readonly generation: string;
  readonly metadata?: Record<string, string>;
  readonly status?: Record<string, { observedGeneration?: string; conditions?: Condition[]; updatedAt?: string }>;
  readonly data?: Json;
}

const STATES: Readonly<Record<string, readonly [string, Tone]>> = {
  STATE_TRUE: ['true', 'passing'],
  STATE_FALSE: ['false', 'critical'],
};

const WITH_SECRETS = ['acl.v1.Token', 'acl.v1.AuthMethod', 'query.v1.PreparedQuery', 'sync.v1.Task'];

export function nameOfType({ group, groupVersion, kind }: TypeName): string {
  return `${group}.${groupVersion}.${kind}`;
}

export function pathOfType(type: string): string {
  const parts = type.toLowerCase().split('.');
  return path`/api/${parts.slice(0, -2).join('.')}/${parts.at(-2) ?? ''}/${parts.at(-1) ?? ''}`;
}

export function resourceLink({ type, name, tenancy }: Id, label = name): VNode {
  const elsewhere = tenancy?.namespace && { ns: tenancy.namespace };
  return (
    <Link page="resources" fields={{ type: nameOfType(type), name, ...elsewhere }}>
      {label}
    </Link>
  );
}

export function conditionBadges({ status = {} }: Resource): VNode[] {
  return Object.values(status).flatMap(({ conditions = [] }) => conditions.map(conditionBadge));
}

function conditionBadge({ type, state = '' }: Condition): VNode {
  const [word, tone] = STATES[state] ?? ['unknown', 'warning'];
  return <Badge tone={tone}>{`${type}: ${word}`}</Badge>;
}

export function OneResource({ type, name }: { type: string; name: string }): VNode {
  const target = pathOfType(type) + path`/${name}`;
  const live = useLive<Resource>(target, {}, { polls: true });
  const trail = [
    <Link key="all" page="resources">
      Resources
    </Link>,
    <Link key="type" page="resources" fields={{ type }}>
      {type}
    </Link>,
  ];
  return (
    <Page title={name} trail={trail}>
      <Loaded live={live}>
        {(found) => (found ? <Details resource={found} target={target} /> : <Empty>There is no such resource.</Empty>)}
      </Loaded>
    </Page>
  );
}

function Details({ resource, target }: { resource: Resource; target: string }): VNode {
  const { id, owner, version, generation, metadata, status = {}, data = {} } = resource;
  const owned = useLive<{ resources: Resource[] }>(target, { owned: '' }, { polls: true });
  const conditions = Object.entries(status).flatMap(([by, { conditions: all = [], ...rest }]) =>
    all.map((condition) => ({ ...condition, ...rest, by })),
  );
  const shown = <pre>{stringifyJson(data, '  ')}</pre>;
  return (
    <>
      <Facts
        of={[
          ['Version', version],
          ['Generation', generation],
          ['UID', id.uid],
          ['Owner', owner && resourceLink(owner, `${owner.type.kind} ${owner.name}`)],
          ['Metadata', pairs(metadata)],
        ]}
      />
      <h2>Conditions</h2>
      <Table
        label="Conditions"
        rows={conditions}
        keyOf={(row) => `${row.by} ${row.type}`}
        columns={{
          Condition: (row) => [conditionBadge(row), row.observedGeneration !== generation && <Badge>outdated</Badge>],
          Reason: (row) => row.reason,
          Message: (row) => row.message,
          By: (row) => row.by,
          Updated: (row) => time(row.updatedAt),
        }}
        empty={<p class="hint">No controller has reported on it.</p>}
      />
      <h2>Data</h2>
      {WITH_SECRETS.includes(nameOfType(id.type)) ? <Secret key={id.uid}>{shown}</Secret> : shown}
      <h2>Owns</h2>
      <Loaded live={owned}>
        {(found) => (
          <Table
            label="Owned resources"
            rows={found?.resources}
            keyOf={(row) => row.id.uid}
            columns={{
              Name: (row) => resourceLink(row.id),
              Type: (row) => nameOfType(row.id.type),
              Conditions: conditionBadges,
            }}
            empty={<p class="hint">It owns nothing.</p>}
          />
        )}
      </Loaded>
    </>
  );
}
