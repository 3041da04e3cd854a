// What `praetor sync` stores. No server runs a task: its daemons do.
import * as pb from '../../../gen/praetor/sync/v1/sync_pb.js';
import { defineModule, defineType, type ResourceType } from '../../../sdk/authoring.js';
import { checkClusterName, checkTask, checkTaskName } from './rules.js';

export { checkClusterName, checkTask, checkTaskName };

const common = {
  group: 'sync',
  version: 'v1',
  scope: 'cluster',
  allowsFinalizers: false,
  authorizeFirst: true,
} as const;

/** To write one is to run code on a daemon's machine, so only a `resource` rule for this very type allows it. */
export const Task = defineType({
  ...common,
  kind: 'Task',
  schema: pb.TaskSchema,
  validateName(name) {
    const [cluster = '', ...task] = name.split('/');
    checkClusterName(cluster);
    checkTaskName(task.join('/'));
  },
  validate: checkTask,
});

/** The ACL rule for a cluster's tasks also covers these types. */
const besideTasks = (suffix: string) =>
  ({
    validateName() {},
    authorize: ({ key, access }, authorizer) =>
      authorizer.allows({ kind: Task.id, namespace: '', name: key.name + suffix, access }),
  }) satisfies Partial<ResourceType>;

export const Run = defineType({ ...common, ...besideTasks(''), kind: 'Run', schema: pb.RunSchema });
export const Cluster = defineType({ ...common, ...besideTasks('/'), kind: 'Cluster', schema: pb.ClusterSchema });

export const syncModule = defineModule({ types: [Task, Run, Cluster] });
