import { invalid, messageOf, PraetorError } from '../../lib/errors.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { type Clock, systemClock } from '../../lib/time/clock.js';
import type { CloudDriverConfig } from '../config/drivers.js';
import { tlsOptionsOf } from '../connection.js';
import type { Secrets } from '../secrets.js';
import { CloudApi, type Site } from './cloud/api.js';
import { configurationOf } from './cloud/archive.js';
import { hasEnded, hasSucceeded, type Run, Runs } from './cloud/run.js';
import { logOf } from './cloud/run-log.js';
import { setVariables, variablesOf } from './cloud/variables.js';
import { alignWorkspace, workspaceFor } from './cloud/workspace.js';
import type { Driver, Plan, TaskRun } from './driver.js';

const TAIL_LINES = 40;

/** It calls nothing yet, so that a daemon can start during an outage. */
export async function openCloudDriver(
  config: CloudDriverConfig,
  secrets: Secrets,
  log: Logger,
  clock: Clock = systemClock,
): Promise<Driver> {
  const tls = config.tls.enabled === false ? {} : await tlsOptionsOf(config.tls);
  return new CloudDriver(config, { url: config.url, tls, clock }, secrets, log);
}

/** Has Terraform Cloud or Terraform Enterprise run Terraform, in a workspace for each task. */
class CloudDriver implements Driver {
  constructor(
    private readonly config: CloudDriverConfig,
    private readonly site: Site,
    private readonly secrets: Secrets,
    private readonly log: Logger,
  ) {}

  async plan(taskRun: TaskRun, signal: AbortSignal): Promise<Plan> {
    const api = await this.#connect(signal);
    const run = await this.#run(api, taskRun, true);
    return { hasChanges: run.attributes['has-changes'], text: await logOf(api, run) };
  }

  /** A run that waits for approval counts as done. Otherwise no later change could replace it. */
  async apply(taskRun: TaskRun, signal: AbortSignal): Promise<void> {
    await this.#run(await this.#connect(signal), taskRun, false);
  }

  /** The token is read for each run, since it may have been replaced. */
  async #connect(signal: AbortSignal): Promise<CloudApi> {
    const token = (await this.secrets.fill(this.config.token)).trim();
    if (!/^[!-~]+$/.test(token))
      throw invalid("the driver's token is empty or more than one word: check where it is read from");
    return new CloudApi(this.site, token, signal);
  }

  async #run(api: CloudApi, taskRun: TaskRun, speculative: boolean): Promise<Run> {
    const { config, secrets } = this;
    const log = this.log.child({ task: taskRun.name });
    const { archive, providerValues } = await configurationOf(taskRun, config.requiredProviders);
    const workspace = await workspaceFor(api, config, taskRun);
    const runs = new Runs(api, workspace, log);
    if (!speculative) await alignWorkspace(api, config, taskRun, workspace);
    const version = await runs.upload(archive, speculative);
    if (!speculative) await runs.discardStale();
    await setVariables(api, workspace.id, variablesOf(taskRun, providerValues, secrets));
    const queued = await runs.queue(version, {
      message: `praetor sync: the task ${taskRun.name}`,
      ...(speculative && {
        'plan-only': true,
        'terraform-version': taskRun.data.cloudWorkspace?.terraformVersion || undefined,
      }),
    });
    const url = `${config.url}/app/${config.organization}/workspaces/${workspace.attributes.name}/runs/${queued.id}`;
    log.info({ url }, 'a run is queued in Terraform Cloud');
    const run = await runs.follow(queued, speculative);
    if (hasEnded(run) && !hasSucceeded(run))
      throw new PraetorError(
        'unknown',
        `the run ${url} has ended as ${run.attributes.status}${await this.#tailOf(api, run)}`,
      );
    if (!hasEnded(run))
      log.warn({ url }, 'a run awaits approval in Terraform Cloud, and nothing is applied until then');
    return run;
  }

  async #tailOf(api: CloudApi, run: Run): Promise<string> {
    if (run.attributes.status !== 'errored') return '';
    const text = await logOf(api, run).catch((error: unknown) => `its log cannot be read: ${messageOf(error)}`);
    return `:\n${this.secrets.redact(text).trim().split('\n').slice(-TAIL_LINES).join('\n')}`;
  }
}
