// These are read with the daemon's token, so that monitoring needs none. They show no variable and no secret.
import type { Run } from '../../../gen/praetor/sync/v1/sync_pb.js';
import { invalid } from '../../lib/errors.js';
import { Lease } from '../../modules/controllers/index.js';
import { Cluster } from '../../modules/sync/index.js';
import { membersOf } from '../registration.js';
import { KEPT_RUNS, leaseOf, type StoredTask } from '../store.js';
import type { ApiCall, ApiRoute, Daemon } from './call.js';
import { STATUSES, statusJson, statusOf, type TaskState } from './json.js';
import { existing } from './tasks.js';

export const statusRoutes: ApiRoute[] = [
  { method: 'GET', path: '/v1/health', onAny: true, isBare: true, handle: async () => ({ json: {} }) },
  {
    method: 'GET',
    path: '/v1/status',
    async handle(call) {
      const all = await taskStatesOf(call, await call.store.tasks());
      const status = Object.fromEntries(
        STATUSES.map((each) => [each, all.filter((state) => statusOf(state) === each).length]),
      );
      const disabled = all.filter(({ task }) => task.data.disabled).length;
      return { json: { task_summary: { status, enabled: { true: all.length - disabled, false: disabled } } } };
    },
  },
  ...['/v1/status/tasks', '/v1/status/tasks/:name'].map((path) => ({
    method: 'GET',
    path,
    isBare: true,
    async handle(call: ApiCall) {
      const { store, callers, name, choice } = call;
      const [wanted, withEvents] = [choice('status', STATUSES), choice('include', ['events']) !== undefined];
      const all = await taskStatesOf(call, name ? [await existing(store, name)] : await store.tasks());
      const shown = all.filter((state) => !wanted || statusOf(state) === wanted);
      const readable = withEvents ? await callers.tasks().catch(() => []) : [];
      const mayRead = ({ task }: TaskState): boolean => readable.some((each) => each.name === task.name);
      return {
        json: Object.fromEntries(shown.map((each) => [each.task.name, statusJson(each, withEvents, mayRead(each))])),
      };
    },
  })),
  {
    method: 'GET',
    path: '/v1/status/cluster',
    onAny: true,
    async handle(call) {
      const { config } = call.executor;
      if (!config.availability) throw invalid('this daemon has no high_availability');
      const [leader, members] = await Promise.all([leaderOf(call), membersOf(call.executor)]);
      const shown = members.map((member) => ({
        ...member,
        leader: member.id === leader?.id,
        address: (member.id === leader?.id && leader.address) || undefined,
      }));
      return { json: { cluster_name: config.cluster, members: shown } };
    },
  },
];

export async function leaderOf({
  store: { client },
  executor: { config },
}: Daemon): Promise<{ id: string; address: string } | undefined> {
  const [lease, cluster] = await Promise.all([
    client.read(Lease, leaseOf(config.cluster)),
    client.read(Cluster, config.cluster),
  ]);
  return lease && cluster && { id: cluster.data.leader, address: cluster.data.address };
}

function taskStatesOf({ store }: Daemon, tasks: readonly StoredTask[]): Promise<TaskState[]> {
  const ended = async (task: StoredTask): Promise<Run[]> =>
    (await store.runs(task))
      .map(({ data }) => data)
      .filter(({ endTime }) => endTime)
      .slice(0, KEPT_RUNS);
  return Promise.all(
    tasks.map(async (task) => ({ task, runs: await ended(task), isBlocked: Boolean(store.problemOf(task)) })),
  );
}
