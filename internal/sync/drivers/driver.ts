import type { JsonObject } from '@bufbuild/protobuf';
import type { NamedTask } from '../config/task.js';

/** One run of a task, with all its values filled in. */
export interface TaskRun extends NamedTask {
  readonly directory: string;
  /** `services`, and those of `catalog_services` and `consul_kv` that the module takes. */
  readonly inputs: JsonObject;
  /** Their settings, by name. Any of those may be a secret. */
  readonly providers: ReadonlyMap<string, JsonObject>;
  /** So may these. */
  readonly env: Readonly<Record<string, string>>;
}

export interface Plan {
  readonly hasChanges: boolean;
  readonly text: string;
}

/**
 * Runs Terraform. It gets one run of a task at a time. Once the signal aborts, it stops the run cleanly, and rejects.
 */
export interface Driver {
  plan(taskRun: TaskRun, signal: AbortSignal): Promise<Plan>;
  apply(taskRun: TaskRun, signal: AbortSignal): Promise<void>;
}
