// The status of a custom resource: whether it is synced, and what Praetor's controllers report of its resource.
import { toJson } from '@bufbuild/protobuf';
import { ConditionState, type Resource, type ResourceType, readStatus } from '../../../sdk/authoring.js';
import { shortened } from '../../lib/errors.js';
import type { Json, JsonObject } from '../../lib/json/exact.js';
import { registryOf } from '../../lib/protobuf/annotations.js';
import type { Condition, CustomResource } from './kind.js';

export const SYNCED = 'Synced';

const STATES = { [ConditionState.TRUE]: 'True', [ConditionState.FALSE]: 'False', [ConditionState.UNKNOWN]: 'Unknown' };

const texts = (...names: string[]): JsonObject => Object.fromEntries(names.map((name) => [name, { type: 'string' }]));

export const STATUS_PROPERTIES: JsonObject = {
  observedGeneration: { type: 'integer' },
  lastSyncedTime: { type: 'string', format: 'date-time' },
  resource: {
    type: 'object',
    description: 'The resource in Praetor that this object last wrote.',
    properties: texts('namespace', 'name', 'uid', 'generation'),
  },
  conditions: {
    type: 'array',
    items: {
      type: 'object',
      properties: {
        ...texts('type', 'status', 'reason', 'message', 'lastTransitionTime'),
        observedGeneration: { type: 'integer' },
      },
    },
  },
};

/** What became of one attempt to sync. */
export interface Outcome {
  /** The resource as it is now, if it is this object's. */
  readonly resource?: Resource | undefined;
  readonly failure?: { readonly reason: string; readonly message: string } | undefined;
}

export function syncedCondition({ status }: CustomResource): Condition | undefined {
  return status.conditions.find(({ type }) => type === SYNCED);
}

export function statusOf(
  object: CustomResource,
  type: ResourceType,
  { resource, failure }: Outcome,
  now: Date,
): JsonObject {
  const [{ generation: observedGeneration }, before] = [object.metadata, object.status];
  const time = now.toISOString().replace(/\.\d+/, '');
  const statuses = Object.entries(resource?.status ?? {}).sort(([a], [b]) => (a < b ? -1 : 1));
  const reported = statuses.flatMap(([, status]) =>
    status.conditions.map(({ type, state, reason, message }) =>
      // Otherwise `kubectl wait` would take a report about the former spec for one about this.
      status.observedGeneration === resource?.generation && !failure
        ? { type, status: STATES[state], reason, message }
        : { type, status: 'Unknown', reason: 'Outdated', message: 'It has not been reported for the present spec' },
    ),
  );
  const synced = {
    type: SYNCED,
    status: failure ? 'False' : 'True',
    reason: failure?.reason ?? SYNCED,
    message: shortened(failure?.message ?? '', 4000),
  };
  const conditions = [synced, ...reported]
    .filter(({ type }, position, all) => all.findIndex((each) => each.type === type) === position)
    .map((condition) => {
      const same = before.conditions.find(({ type, status }) => type === condition.type && status === condition.status);
      return { ...condition, observedGeneration, lastTransitionTime: same?.lastTransitionTime || time };
    });
  const written = failure ? undefined : resource;
  const data = resource && statuses.map(([key]) => readStatus(type, resource, key)).find(Boolean);
  return {
    observedGeneration,
    conditions,
    lastSyncedTime: written && !isUpToDate(object, written) ? time : before.lastSyncedTime || undefined,
    resource: written
      ? { namespace: written.id.namespace, name: written.id.name, uid: written.id.uid, generation: written.generation }
      : before.resource,
    data:
      data && type.status
        ? (toJson(type.status, data, { alwaysEmitImplicit: true, registry: registryOf(type.status) }) as Json)
        : undefined,
  };
}

/** Whether neither the object's spec nor the resource has changed since they were last synced. */
export function isUpToDate(object: CustomResource, { generation }: Resource): boolean {
  const synced = syncedCondition(object);
  return (
    synced?.status === 'True' &&
    synced.observedGeneration === object.metadata.generation &&
    object.status.resource?.generation === generation
  );
}
