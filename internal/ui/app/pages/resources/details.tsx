import type { VNode } from 'preact';
import { hrefOf, navigate } from '../../address.js';
import { call, read } from '../../api.js';
import { useLive } from '../../live.js';
import { Button, Secret, useAction } from '../../parts/action.js';
import { Badge, LongText, pairsOf, tags, time } from '../../parts/badges.js';
import { jsonText } from '../../parts/field.js';
import { List } from '../../parts/list.js';
import { Loaded } from '../../parts/loaded.js';
import { Empty, Facts, Link, Page } from '../../parts/page.js';
import { confirming, listed } from '../../parts/removal.js';
import { useControllers } from '../controllers.js';
import {
  conditionBadge,
  conditionsOf,
  hasSecrets,
  type Id,
  nameOfType,
  pathOfResource,
  type Resource,
  resourceLink,
  stateOfCondition,
  trailOf,
} from './common.js';

type Event = {
  reason: string;
  message?: string;
  warning?: boolean;
  source?: string;
  count?: number;
  lastSeen?: string;
};

const POLLED = { polls: true };

const linkTo = ({ type, name, tenancy }: Id): VNode =>
  resourceLink(nameOfType(type), name, tenancy?.namespace, `${type.kind} ${name}`);

/** What such a controller last reported looks current, but is no longer kept up. */
export function DeadControllers({ type }: { type: string }): VNode {
  const kindOf = (id: string): string => id.replace(/\..*\./, '.').toLowerCase();
  const dead =
    useControllers().answer?.value?.filter((each) => each.IsAlive === false && kindOf(each.Type) === kindOf(type)) ??
    [];
  return (
    <>
      {dead.map(({ Name, ReportedAt }) => (
        <p key={Name} class="notice critical">
          The controller {Name} has not been running since {time(ReportedAt)}, so what it reports may be out of date.
        </p>
      ))}
    </>
  );
}

export function OneResource({ type, name }: { type: string; name: string }): VNode {
  const target = pathOfResource(type, name);
  const live = useLive<Resource>(target, {}, POLLED);
  const owned = useLive<{ resources: Resource[] }>(target, { owned: '' }, POLLED);
  const [action, resource] = [useAction(), live.error ? undefined : live.answer?.value];
  const finalizers = resource?.metadata?.finalizers?.split(/\s+/).filter(Boolean);
  const remove = confirming({
    what: `the ${resource?.id.type.kind} "${name}"`,
    effects: async () => [
      listed(
        'That also deletes the',
        'resource',
        (await read<{ resources: Resource[] }>(target, { owned: '' }))?.resources.map(
          ({ id }) => `${id.type.kind} ${id.name}`,
        ),
      ),
      listed('It stays until it is released by', 'finalizer', finalizers),
    ],
    async act() {
      await call('DELETE', target, { fields: { uid: resource?.id.uid } });
      navigate(hrefOf('resources', { type }), { replaces: true });
    },
  });
  const actions = resource && (
    <>
      <Link page="resources" fields={{ type, name, edit: '' }} look="button">
        Edit
      </Link>
      <Button isDanger isBusy={action.isBusy} onClick={() => action.run(remove)}>
        Delete
      </Button>
    </>
  );
  return (
    <Page title={name} trail={trailOf(type)} actions={actions}>
      {action.outcome}
      <DeadControllers type={type} />
      <Loaded live={live}>
        {(found) =>
          found ? (
            <>
              <Details resource={found} />
              <h2>Events</h2>
              <Events target={target} />
              <h2>Owns</h2>
              <Loaded live={owned}>
                {(all) => (
                  <List
                    label="Owned resources"
                    rows={all?.resources}
                    keyOf={(row) => row.id.uid}
                    columns={[
                      ['Resource', 1, (row) => linkTo(row.id)],
                      ['Conditions', 1, (row) => conditionsOf(row).map(conditionBadge)],
                    ]}
                    empty={<p class="hint">It owns nothing.</p>}
                  />
                )}
              </Loaded>
            </>
          ) : (
            <Empty>There is no such resource.</Empty>
          )
        }
      </Loaded>
    </Page>
  );
}

function Details({ resource }: { resource: Resource }): VNode {
  const { id, owner, version, generation, labels, metadata, status = {}, data } = resource;
  const shown = <pre>{jsonText(data) || '{}'}</pre>;
  return (
    <>
      <Facts
        of={[
          ['Being deleted since', time(metadata?.deletionTimestamp)],
          ['Version', version],
          ['UID', id.uid],
          ['Owner', owner && linkTo(owner)],
          ['Labels', tags(pairsOf(labels))],
          ['Metadata', tags(pairsOf(metadata))],
        ]}
      />
      <h2>Conditions</h2>
      <List
        label="Conditions"
        rows={conditionsOf(resource)}
        keyOf={(row) => `${row.by} ${row.type}`}
        stateOf={stateOfCondition}
        columns={[
          ['Condition', 4, conditionBadge],
          ['Reason', 3, (row) => row.reason],
          ['Message', 5, (row) => row.message && <LongText text={row.message} isProse />],
          ['By', 3, (row) => row.by],
          ['Updated', 4, (row) => time(row.updatedAt)],
        ]}
        empty={<p class="hint">No controller has reported on it.</p>}
      />
      {Object.entries(status).map(
        ([by, { data: reported, observedGeneration }]) =>
          reported && (
            <section key={by} aria-label={`Status from ${by}`}>
              <h2>
                Status from {by} {observedGeneration !== generation && <Badge tone="warning">outdated</Badge>}
              </h2>
              <pre>{jsonText(reported) || '{}'}</pre>
            </section>
          ),
      )}
      <h2>Data</h2>
      {hasSecrets(nameOfType(id.type)) ? <Secret key={id.uid}>{shown}</Secret> : shown}
    </>
  );
}

function Events({ target }: { target: string }): VNode {
  return (
    <Loaded live={useLive<{ resources: Resource<Event>[] }>(target, { events: '' }, POLLED)}>
      {(found) => (
        <List
          label="Events"
          rows={found?.resources.toSorted(
            (a, b) => Date.parse(b.data?.lastSeen ?? '') - Date.parse(a.data?.lastSeen ?? ''),
          )}
          keyOf={(row) => row.id.uid}
          columns={[
            ['Last seen', 4, ({ data }) => time(data?.lastSeen)],
            ['Reason', 4, ({ data }) => <Badge tone={data?.warning ? 'warning' : 'plain'}>{data?.reason}</Badge>],
            ['Message', 6, ({ data }) => data?.message && <LongText text={data.message} isProse />],
            ['By', 3, ({ data }) => data?.source],
            ['Times', 2, ({ data }) => data?.count],
          ]}
          empty={<p class="hint">Nothing has been recorded about it lately.</p>}
        />
      )}
    </Loaded>
  );
}
