// Tasks and their runs, as the API shows them.
import { type Timestamp, timestampDate } from '@bufbuild/protobuf/wkt';
import type { Run, Task, Task_Services } from '../../../gen/praetor/sync/v1/sync_pb.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { formatDuration } from '../../lib/time/duration.js';
import type { BufferPeriod } from '../config/parts.js';
import { isExpression, type NamedTask } from '../config/task.js';

export const STATUSES = ['successful', 'errored', 'critical', 'unknown'] as const;

/** It can be sent back as it is. `usual` is the buffer period of a task that has none. */
export function taskJson({ name, data }: NamedTask, usual?: BufferPeriod): JsonObject {
  const { services, catalogServices: catalog, kv, cron, cloudWorkspace: cloud } = data;
  const buffer = data.bufferPeriod ?? (usual && { ...usual, enabled: usual.enabled && !cron });
  const all: Record<string, JsonObject | undefined> = {
    services: services[0] && servicesJson(services[0], services),
    catalog_services: catalog && {
      regexp: catalog.regexp,
      datacenter: catalog.datacenter,
      namespace: catalog.namespace,
      node_meta: catalog.nodeMeta,
    },
    consul_kv: kv && { path: kv.path, recurse: kv.recurse, datacenter: kv.datacenter, namespace: kv.namespace },
  };
  const kind = data.condition.replace('-', '_');
  const { [kind]: watched, ...inputs } = all;
  return {
    name,
    description: data.description,
    enabled: !data.disabled,
    module: data.module,
    version: data.version,
    providers: data.providers,
    variables: Object.fromEntries(
      Object.entries(data.variables ?? {}).map(([key, value]) => [key, variableText(value)]),
    ),
    working_dir: data.workingDir || undefined,
    buffer_period: buffer && {
      enabled: buffer.enabled,
      min: formatDuration(buffer.minMs),
      max: formatDuration(buffer.maxMs),
    },
    condition: { [kind]: cron ? { cron } : { ...watched, use_as_module_input: !data.hidesCondition } },
    module_input: inputs,
    terraform_cloud_workspace: cloud && {
      execution_mode: cloud.executionMode,
      agent_pool_id: cloud.agentPoolId,
      agent_pool_name: cloud.agentPoolName,
      terraform_version: cloud.terraformVersion,
    },
  };
}

export interface TaskState {
  readonly task: NamedTask;
  /** Those that have ended, from the newest. */
  readonly runs: readonly Run[];
  /** What it watches cannot be read. */
  readonly isBlocked: boolean;
}

export function statusOf({ runs: [last, ...earlier], isBlocked }: TaskState): (typeof STATUSES)[number] {
  if (!last?.error) return isBlocked ? 'errored' : last ? 'successful' : 'unknown';
  return earlier.some(({ error }) => error) ? 'critical' : 'errored';
}

/** Terraform's errors quote variables and keys, so they are only for a caller who may read the task. */
export function statusJson(state: TaskState, withEvents: boolean, mayRead: boolean): JsonObject {
  const [{ name, data }, runs] = [state.task, state.runs];
  const config = { providers: data.providers, services: namesIn(data.services) };
  const time = (stamp: Timestamp | undefined): string | undefined => stamp && timestampDate(stamp).toISOString();
  const events = runs.map(({ id, error, startTime, endTime }) => ({
    id,
    success: !error,
    start_time: time(startTime),
    end_time: time(endTime),
    task_name: name,
    error: error
      ? { message: mayRead ? error : 'the run has failed: a token that may read the task is told why' }
      : null,
    config: { ...config, source: data.module, module: data.module },
  }));
  return {
    task_name: name,
    status: statusOf(state),
    enabled: !data.disabled,
    ...config,
    events_url: runs.length > 0 ? `/v1/status/tasks/${name}?include=events` : '',
    events: withEvents ? events : undefined,
  };
}

/** The older `services` may give each name settings of its own. Those of the first are shown. */
function servicesJson(
  { regexp, datacenter, namespace, filter, userMeta }: Task_Services,
  all: Task['services'],
): JsonObject {
  return {
    ...(regexp === undefined ? { names: namesIn(all) } : { regexp }),
    datacenter,
    namespace,
    filter,
    cts_user_defined_meta: userMeta,
  };
}

function namesIn(services: Task['services']): string[] {
  return services.flatMap(({ names }) => names);
}

/** Each is a string, and what is not a plain one is written as in a variable file. */
function variableText(value: unknown): string {
  if (typeof value === 'string' && !isExpression(value)) return value;
  return JSON.stringify(value).replace(/([$%])\{/g, '$1$1{');
}
