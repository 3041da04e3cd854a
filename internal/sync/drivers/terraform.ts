import { existsSync } from 'node:fs';
import { rm, writeFile } from 'node:fs/promises';
import { join, relative, resolve } from 'node:path';
import type { JsonValue } from '@bufbuild/protobuf';
import { invalid, messageOf, PraetorError } from '../../lib/errors.js';
import { readIfPresent } from '../../lib/files/durable-file.js';
import { bypassProxy } from '../../lib/http/proxy-environment.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import type { LocalDriverConfig } from '../config/drivers.js';
import { isLocal } from '../config/module-source.js';
import type { Connection } from '../connection.js';
import type { Secrets } from '../secrets.js';
import { formerKvPath, lockDirectory } from './directory.js';
import type { Driver, Plan, TaskRun } from './driver.js';
import { execute, findTerraform } from './executable.js';
import { PROVIDER_VARIABLE, rootModuleOf } from './root-module.js';

const STATE_PATH = 'consul-terraform-sync/terraform';
const MAIN = 'main.tf.json';
const PLAN = 'run.tfplan';
const PROVIDERS = 'providers.auto.tfvars.json';
/** Where Terraform leaves a state that its backend would not take. It is the only record of what that run did. */
const UNSAVED = 'errored.tfstate';
const QUIET = ['-input=false', '-no-color'];
/** A daemon that has lost the lead may still be winding its run down. */
const LOCK_MINUTES = 5;
const PATIENT = `-lock-timeout=${LOCK_MINUTES}m`;
/** The consul backend also takes the lock to open a state, before anything is done. That does not heed -lock-timeout. */
const LOCKED_OUT = /(^|(loading|load|load destination) state: )failed to lock state in Consul/im;
const LOCK_RETRY_MS = 1000;
/** What Consul-Terraform-Sync left in the directory would declare everything twice. */
const LEFT_BY_CTS = [
  'main.tf',
  'variables.tf',
  'variables.module.tf',
  'providers.tfvars',
  'providers.auto.tfvars',
  'variables.auto.tfvars',
  'terraform.tfvars',
];

/** Runs Terraform on this machine, in a directory and a workspace for each task. */
export class TerraformDriver implements Driver {
  /** By directory: the root module that it was last initialised for. */
  readonly #initialised = new Map<string, string>();

  private constructor(
    private readonly program: string,
    private readonly config: LocalDriverConfig,
    private readonly connection: Connection,
    private readonly secrets: Secrets,
    private readonly log: Logger,
  ) {}

  static async open(config: LocalDriverConfig, connection: Connection, secrets: Secrets, log: Logger): Promise<Driver> {
    const program = await findTerraform(config.path);
    const { output } = await execute(
      [program, 'version'],
      { env: { ...process.env, CHECKPOINT_DISABLE: '1' } },
      AbortSignal.timeout(60_000),
    );
    const version = /^\w+ v(\d\S*)/m.exec(output)?.[1];
    if (!version) throw invalid(`${program} does not say its version, as Terraform would`);
    if (config.version && config.version.replace(/^v/, '') !== version)
      throw invalid(`the driver's version is ${config.version}, and ${program} is ${version}. None is ever downloaded`);
    for (const [key, value] of Object.entries(config.backend.settings))
      if (/token|secret|password|auth|access_key|conn_str|credentials/.test(key)) secrets.hide(String(value));
    log.info({ program, version }, 'found Terraform');
    return new TerraformDriver(program, config, connection, secrets, log);
  }

  plan(taskRun: TaskRun, signal: AbortSignal): Promise<Plan> {
    return this.#prepared(taskRun, signal, async () => {
      const plan = await this.#plan(taskRun, signal);
      const file = resolve(taskRun.directory, UNSAVED);
      if (!existsSync(file)) return plan;
      return {
        ...plan,
        text: `Warning: this plan ignores the state in ${file}, which a run pushes first.\n\n${plan.text}`,
      };
    });
  }

  /** Even with no changes, since some versions count none for outputs. */
  apply(taskRun: TaskRun, signal: AbortSignal): Promise<void> {
    return this.#prepared(taskRun, signal, async () => {
      await this.#pushUnsaved(taskRun, signal);
      await this.#plan(taskRun, signal);
      await this.#run(taskRun, ['apply', ...QUIET, PATIENT, PLAN], signal);
    });
  }

  async #plan(taskRun: TaskRun, signal: AbortSignal): Promise<Plan> {
    const args = ['plan', ...QUIET, PATIENT, '-detailed-exitcode', `-out=${PLAN}`];
    const { code, output } = await this.#run(taskRun, args, signal, 2);
    return { hasChanges: code === 2, text: output };
  }

  /**
   * Applying without the unsaved state would fork it. Without -force, Terraform refuses the push if the backend's state
   * is newer.
   */
  async #pushUnsaved(taskRun: TaskRun, signal: AbortSignal): Promise<void> {
    const file = resolve(taskRun.directory, UNSAVED);
    if (!existsSync(file)) return;
    try {
      await this.#run(taskRun, ['state', 'push', '-no-color', PATIENT, UNSAVED], signal);
    } catch (error) {
      throw new PraetorError(
        'failed_precondition',
        `${file} holds a state that an earlier run could not save, and nothing is applied until it is pushed or removed. ` +
          'If this lasts, compare it with "terraform state pull" in that directory, push or import what is missing, ' +
          `and remove the file. ${messageOf(error)}`,
      );
    }
    await rm(file);
    this.log.warn({ task: taskRun.name }, 'the state that an earlier run could not save has been pushed');
  }

  async #prepared<T>(taskRun: TaskRun, signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    const { directory } = taskRun;
    const lock = await lockDirectory(directory, signal);
    try {
      // Another process may have used the directory since, or it may have been removed.
      const found = await readIfPresent(join(directory, MAIN));
      const main = await this.#write(taskRun);
      if (this.#initialised.get(directory) !== main || found !== main) await this.#initialise(taskRun, signal);
      this.#initialised.set(directory, main);
      return await work();
    } catch (error) {
      this.#initialised.delete(directory);
      throw error;
    } finally {
      // Both hold the providers' secrets.
      await Promise.all([PLAN, PROVIDERS].map((file) => rm(join(directory, file), { force: true }))).finally(() =>
        lock.close(),
      );
    }
  }

  async #initialise(taskRun: TaskRun, signal: AbortSignal): Promise<void> {
    const { directory, name } = taskRun;
    // Init fails if the workspace that was last selected has gone from the backend.
    await rm(join(directory, '.terraform', 'environment'), { force: true });
    // A different address for the agent does not move the state. Any other change of the backend is left for Terraform
    // to refuse.
    const { type, settings } = this.config.backend;
    const isSameState = type === 'consul' && (await formerKvPath(directory)) === (settings.path ?? STATE_PATH);
    await this.#run(taskRun, ['init', ...QUIET, ...(isSameState ? ['-reconfigure'] : [])], signal);
    if ((await this.#run(taskRun, ['workspace', 'select', '-no-color', name], signal, 1)).code !== 0)
      await this.#run(taskRun, ['workspace', 'new', '-no-color', name], signal);
  }

  /** Resolves to the text of the root module. */
  async #write(taskRun: TaskRun): Promise<string> {
    const { directory, data } = taskRun;
    const { requiredProviders, backend } = this.config;
    const usual = backend.type === 'consul' && {
      ...this.connection.backend,
      path: STATE_PATH,
      gzip: true,
    };
    const source = isLocal(data.module)
      ? relative(directory, resolve(data.module)).replace(/^(?!\.\.\/)/, './')
      : data.module;
    const { main, variables, providerValues } = rootModuleOf(taskRun, {
      source,
      requiredProviders,
      backend: { [backend.type]: { ...usual, ...backend.settings } },
    });
    for (const file of LEFT_BY_CTS.map((name) => join(directory, name)))
      if (/^#.*generated by Consul.Terraform.Sync/i.test((await readIfPresent(file)) ?? '')) await rm(file);
    const textOf = (content: JsonValue): string => `${JSON.stringify(content, undefined, 2)}\n`;
    const write = (file: string, content: JsonValue): Promise<void> =>
      writeFile(join(directory, file), textOf(content), { mode: 0o600 });
    await write(MAIN, main);
    await write('terraform.tfvars.json', variables);
    if (providerValues.length > 0) await write(PROVIDERS, { [PROVIDER_VARIABLE]: providerValues });
    return textOf(main);
  }

  /** It rejects on any exit code but 0 and `tolerated`. */
  async #run(
    { name, directory, env: own }: TaskRun,
    args: readonly string[],
    signal: AbortSignal,
    tolerated = 0,
  ): Promise<{ code: number; output: string }> {
    const { backend, logs, persistsLog } = this.config;
    // Vault's token is the daemon's own, and a workspace from outside would put all tasks into one state.
    const { TF_WORKSPACE, TF_DATA_DIR, VAULT_TOKEN, ...inherited } = process.env;
    const env = {
      CHECKPOINT_DISABLE: '1',
      ...inherited,
      ...(backend.type === 'consul' && this.connection.backendEnv),
      ...(persistsLog && { TF_LOG: 'TRACE', TF_LOG_PATH: join(directory, 'terraform.log') }),
      TF_IN_AUTOMATION: '1',
      ...own,
      // Terraform needs a proxy for its providers, but the state and the daemon's token must go straight to the agent.
      ...(backend.type === 'consul' && bypassProxy(new URL(this.connection.url), { ...inherited, ...own })),
      // Whatever has been selected in the directory since.
      ...(args[0] !== 'init' && args[0] !== 'workspace' && { TF_WORKSPACE: name }),
    };
    const onLine = (line: string): void =>
      void (logs && line.trim() && this.log.info({ task: name }, this.secrets.redactLine(line)));
    const attempt = (): ReturnType<typeof execute> =>
      execute([this.program, ...args], { cwd: directory, env, onLine }, signal);
    const deadline = performance.now() + LOCK_MINUTES * 60_000;
    let result = await attempt();
    for (let tries = 0; result.code === 1 && LOCKED_OUT.test(result.output) && performance.now() < deadline; tries++) {
      if (tries === 0) this.log.info({ task: name }, 'the run waits for the lock on its state');
      await sleep(systemClock, LOCK_RETRY_MS, signal);
      result = await attempt();
    }
    if (result.code === 0 || result.code === tolerated) return result;
    throw new PraetorError('unknown', `terraform ${args[0]} has failed: ${result.output.trim()}`);
  }
}
