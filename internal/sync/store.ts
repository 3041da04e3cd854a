// One cluster's tasks and runs, as resources.

import { create } from '@bufbuild/protobuf';
import { timestampNow } from '@bufbuild/protobuf/wkt';
import {
  MutateAndValidateRequestSchema,
  WriteResponseSchema,
} from '../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Run as RunData, Task as TaskData } from '../../gen/praetor/sync/v1/sync_pb.js';
import { findCondition } from '../controller/conditions.js';
import { Run, Task } from '../modules/sync/index.js';
import { type Client, clientOver } from '../resource/client.js';
import type { Rpcs } from '../resource/service/service.js';
import type { Resource } from '../storage/resource.js';
import type { NamedTask } from './config/task.js';

export const KEPT_RUNS = 5;
/** The condition that a task reports, and its reason while the task's inputs are not known. */
export const [APPLIED, CANNOT_READ] = ['Applied', 'CannotRead'];

/** The name of a cluster's lease, and so of its controller. */
export function leaseOf(cluster: string): string {
  return `sync/${cluster}`;
}

export interface StoredTask extends NamedTask {
  readonly resource: Resource<TaskData>;
}

export class TaskStore {
  constructor(
    readonly client: Client,
    private readonly cluster: string,
  ) {}

  keyOf(name: string): string {
    return `${this.cluster}/${name}`;
  }

  /** Nothing for another cluster's. */
  nameOf(key: string): string | undefined {
    return key.startsWith(this.keyOf('')) ? key.slice(this.keyOf('').length) : undefined;
  }

  async tasks(): Promise<StoredTask[]> {
    return (await this.client.list(Task, { prefix: this.keyOf('') })).map((resource) => this.#stored(resource));
  }

  async task(name: string): Promise<StoredTask | undefined> {
    const resource = await this.client.read(Task, this.keyOf(name));
    return resource && this.#stored(resource);
  }

  /** Why what it watches cannot be read, if that is so. */
  problemOf({ resource }: StoredTask): string | undefined {
    const state = findCondition(resource, leaseOf(this.cluster), APPLIED);
    return state?.reason === CANNOT_READ ? state.message : undefined;
  }

  /** From the newest. An earlier task of its name may have left some, for a moment. */
  async runs({ resource: { id } }: StoredTask): Promise<Resource<RunData>[]> {
    const all = await this.client.list(Run, { prefix: `${id.name}/` });
    return all.filter(({ owner }) => owner?.uid === id.uid).sort((a, b) => b.createIndex - a.createIndex);
  }

  /** Ends a run, and forgets the oldest. */
  async finish(task: StoredTask, { id, data }: Resource<RunData>, error: string): Promise<void> {
    const surplus = (await this.runs(task)).slice(KEPT_RUNS);
    await this.client.transact((operations) => {
      operations.write(Run, { ...id, owner: task.resource.id, data: { ...data, endTime: timestampNow(), error } });
      for (const old of surplus) operations.delete(Run, old.id);
    });
  }

  #stored(resource: Resource<TaskData>): StoredTask {
    return { name: this.nameOf(resource.id.name) ?? '', data: resource.data, resource };
  }
}

/** The tasks as one token sees them. */
export class CallersStore extends TaskStore {
  readonly #dryRun: Client;

  constructor(rpcs: Rpcs<object>, cluster: string) {
    super(clientOver(rpcs, {}), cluster);
    const write: Rpcs<object>['write'] = async ({ resource }) => {
      await rpcs.mutateAndValidate(create(MutateAndValidateRequestSchema, { resource }), {});
      return create(WriteResponseSchema, { resource });
    };
    this.#dryRun = clientOver({ ...rpcs, write }, {});
  }

  /** Rejects unless the token may write the task. It changes nothing. */
  async demandWrite({ name, data }: NamedTask): Promise<void> {
    await this.#dryRun.write(Task, { name: this.keyOf(name), data });
  }
}
