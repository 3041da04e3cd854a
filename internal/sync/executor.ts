import { stat } from 'node:fs/promises';
import type { JsonObject, JsonValue } from '@bufbuild/protobuf';
import { Serial } from '../lib/async/serial.js';
import { messageOf, PraetorError } from '../lib/errors.js';
import { HttpApi } from '../lib/http/http-api.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { Cluster } from '../modules/sync/index.js';
import { clientOver } from '../resource/client.js';
import { remoteRpcs } from '../resource/remote.js';
import { checkFits, directoryOf, type SyncConfig } from './config/config.js';
import { isLocal } from './config/module-source.js';
import type { NamedTask } from './config/task.js';
import { CALL_MS, type Connection, connectionOf, demandToken } from './connection.js';
import type { Driver, Plan, TaskRun } from './drivers/driver.js';
import { TerraformDriver } from './drivers/terraform.js';
import type { Inputs } from './inputs.js';
import { Secrets } from './secrets.js';
import { TaskStore } from './store.js';
import { Views } from './views.js';

const LONGEST_ERROR = 8000;

/** Runs tasks, one run at a time in each directory. It redacts secrets from plans and errors. */
export class Executor {
  readonly #turns = new Map<string, Serial>();

  private constructor(
    readonly config: SyncConfig,
    readonly connection: Connection,
    readonly api: HttpApi,
    readonly log: Logger,
    private readonly driver: Driver,
    readonly secrets: Secrets,
  ) {}

  static async open(config: SyncConfig, log: Logger): Promise<Executor> {
    const connection = await connectionOf(config.consul);
    const api = new HttpApi(connection);
    const secrets = new Secrets(api, config.vault);
    for (const secret of [connection.backendEnv.CONSUL_HTTP_TOKEN ?? '', config.consul.auth.password])
      secrets.hide(secret);
    const driver =
      config.driver.kind === 'terraform'
        ? await TerraformDriver.open(config.driver, connection, secrets, log)
        : await (await import('./drivers/cloud.js')).openCloudDriver(config.driver, secrets, log);
    return new Executor(config, connection, api, log, driver, secrets);
  }

  apply(task: NamedTask, inputs: Inputs, signal: AbortSignal): Promise<void> {
    return this.#inTurn(task, inputs, signal, (taskRun) => this.driver.apply(taskRun, signal));
  }

  async plan(task: NamedTask, inputs: Inputs, signal: AbortSignal): Promise<Plan> {
    const plan = await this.#inTurn(task, inputs, signal, (taskRun) => this.driver.plan(taskRun, signal));
    return { ...plan, text: this.secrets.redact(plan.text) };
  }

  /** Those that a daemon with this configuration would have. */
  async tasks(signal: AbortSignal): Promise<readonly NamedTask[]> {
    const { config, connection } = this;
    if (!config.availability) return config.tasks;
    await demandToken(this.api, signal);
    const client = clientOver(remoteRpcs(connection.url, connection.headers, connection.options, CALL_MS), {});
    // Unlike a list, this fails if the token may not see the tasks. It is there even once all of them are deleted.
    const cluster = await client.read(Cluster, config.cluster);
    const stored = await new TaskStore(client, config.cluster).tasks();
    return cluster || stored.length > 0 ? stored : config.tasks;
  }

  /** For a task that is not followed. */
  async inputsOf({ name, data }: NamedTask, lifetime: AbortSignal): Promise<Inputs> {
    await demandToken(this.api, lifetime);
    const over = new AbortController();
    const views = new Views(this.api, this.log, AbortSignal.any([lifetime, over.signal]));
    return await views
      .once(name, data)
      .catch((error: unknown) => Promise.reject(new PraetorError('unavailable', messageOf(error))))
      .finally(() => over.abort());
  }

  /** Throws unless this daemon has what the task needs. */
  async checkCompatible(task: NamedTask): Promise<void> {
    checkFits(this.config, task, []);
    const { module } = task.data;
    if (isLocal(module) && !(await stat(module).catch(() => undefined))?.isDirectory())
      throw new PraetorError('failed_precondition', `the module ${module} is not a directory on this machine`);
  }

  /** Resolves once the runs that have begun have ended. */
  async idle(): Promise<void> {
    await Promise.all([...this.#turns.values()].map((turns) => turns.run(() => {})));
  }

  #inTurn<T>(
    task: NamedTask,
    { variables }: Inputs,
    signal: AbortSignal,
    work: (taskRun: TaskRun) => Promise<T>,
  ): Promise<T> {
    const directory = directoryOf(this.config, task);
    const turns = this.#turns.get(directory) ?? new Serial();
    this.#turns.set(directory, turns);
    return turns.run(async () => {
      try {
        signal.throwIfAborted();
        await this.checkCompatible(task);
        return await work({ ...task, directory, inputs: variables, ...(await this.#providersOf(task)) });
      } catch (error) {
        const message = signal.aborted ? 'it was interrupted' : this.secrets.redact(messageOf(error));
        const half = LONGEST_ERROR / 2;
        throw new PraetorError(
          'unknown',
          message.length > LONGEST_ERROR ? `${message.slice(0, half)}…${message.slice(-half)}`.toWellFormed() : message,
        );
      }
    });
  }

  async #providersOf({ data }: NamedTask): Promise<Pick<TaskRun, 'providers' | 'env'>> {
    const filled = async (value: JsonValue): Promise<JsonValue> => {
      if (typeof value === 'string') return await this.secrets.fill(value);
      if (typeof value !== 'object' || value === null) return value;
      if (Array.isArray(value)) return await Promise.all(value.map(filled));
      return Object.fromEntries(
        await Promise.all(Object.entries(value).map(async ([key, each]) => [key, await filled(each)])),
      );
    };
    const [providers, env] = [new Map<string, JsonObject>(), new Map<string, string>()];
    for (const provider of data.providers.flatMap((id) => this.config.providers.get(id) ?? [])) {
      providers.set(provider.name, (await filled(provider.settings)) as JsonObject);
      for (const [name, template] of provider.env) env.set(name, await this.secrets.fill(template));
    }
    return { providers, env: Object.fromEntries(env) };
  }
}
