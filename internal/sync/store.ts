// One cluster's tasks and runs, as resources.

import { timestampNow } from '@bufbuild/protobuf/wkt';
import type { Run as RunData, Task as TaskData } from '../../gen/praetor/sync/v1/sync_pb.js';
import { hasCode, messageOf } from '../lib/errors.js';
import { Run, Task } from '../modules/sync/index.js';
import type { Client } from '../resource/client.js';
import type { Resource } from '../storage/resource.js';
import type { NamedTask } from './config/task.js';

export const KEPT_RUNS = 5;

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

  /** Rejects unless the token may write the task. It changes nothing: a task with no module is refused either way. */
  async demandWrite(name: string): Promise<void> {
    await this.client
      .write(Task, { name: this.keyOf(name), data: {} })
      .catch(
        (error: unknown) =>
          (hasCode(error, 'invalid_argument') && /needs a module/.test(messageOf(error))) || Promise.reject(error),
      );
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
