import { hasCode, messageOf, PraetorError } from '../../../lib/errors.js';
import type { JsonObject } from '../../../lib/json/exact.js';
import { lenient, shape } from '../../../lib/json/shape.js';
import type { Logger } from '../../../lib/telemetry/logger.js';
import { type CloudApi, tolerate } from './api.js';
import type { Workspace } from './workspace.js';

const SUCCEEDED = ['applied', 'planned_and_finished'];
const ENDED = [...SUCCEEDED, 'errored', 'canceled', 'force_canceled', 'discarded', 'policy_soft_failed'];
const AWAITING_OVERRIDE = ['policy_override', 'post_plan_awaiting_decision'];
/** The states in which a run may be waiting for a person. */
const PAUSED = ['planned', 'cost_estimated', 'policy_checked', 'post_plan_completed', ...AWAITING_OVERRIDE];
const UPLOAD_POLLS = 60;
const FAILED_POLLS = 20;
const POLLS_PER_SWEEP = 10;
const STOP_ATTEMPTS = 5;
const STOP_MS = 30_000;

const related = lenient({ data: lenient({ id: shape.string }) });
const runShape = lenient({
  id: shape.string,
  attributes: lenient({
    status: shape.string,
    'has-changes': shape.boolean,
    'auto-apply': shape.optional(shape.boolean),
    actions: lenient({
      'is-cancelable': shape.boolean,
      'is-confirmable': shape.boolean,
      'is-discardable': shape.boolean,
    }),
  }),
  relationships: lenient({ plan: related, apply: related }),
});
const versionShape = lenient({
  id: shape.string,
  attributes: lenient({ status: shape.string, 'upload-url': shape.string, 'error-message': shape.string }),
});

export type Run = ReturnType<typeof runShape>;

export function hasEnded({ attributes }: Run): boolean {
  return ENDED.includes(attributes.status);
}

export function hasSucceeded({ attributes }: Run): boolean {
  return SUCCEEDED.includes(attributes.status);
}

/** The runs of one workspace. */
export class Runs {
  constructor(
    private readonly api: CloudApi,
    private readonly workspace: Workspace,
    private readonly log: Logger,
  ) {}

  /** Resolves to the ID of a new configuration version, once that can be run. */
  async upload(archive: Uint8Array, speculative: boolean): Promise<string> {
    const { api, workspace } = this;
    const data = { type: 'configuration-versions', attributes: { 'auto-queue-runs': false, speculative } };
    const { id, attributes } = await api.create(
      `workspaces/${workspace.id}/configuration-versions`,
      data,
      versionShape,
    );
    await api.upload(attributes['upload-url'], archive);
    for (let poll = 0; ; poll++) {
      const { status, 'error-message': reason } = (await api.read(`configuration-versions/${id}`, versionShape))
        .attributes;
      if (status === 'uploaded') return id;
      if (status === 'errored' || poll === UPLOAD_POLLS)
        throw new PraetorError('unknown', `Terraform Cloud has not taken the configuration ${id}: ${reason || status}`);
      await api.pause(poll);
    }
  }

  /** A run that awaits approval holds the workspace, and would apply a catalog that has since changed. */
  async discardStale(own?: Run): Promise<void> {
    const { api, workspace } = this;
    const stale: string[] = [];
    const paused = api.list(`workspaces/${workspace.id}/runs`, runShape, { 'filter[status]': PAUSED.join(',') });
    // All are read first, since each discard would shift the pages.
    for await (const { id, attributes } of paused)
      if (attributes.actions['is-discardable'] && id !== own?.id) stale.push(id);
    for (const id of stale) {
      // Somebody may just have approved it.
      const comment = 'A newer run of praetor sync takes its place';
      const answer = await api.call('POST', `runs/${id}/actions/discard`, { comment }).catch(tolerate('aborted'));
      if (answer !== undefined) this.log.info({ run: id }, 'a stale run was discarded');
    }
  }

  queue(versionId: string, attributes: JsonObject): Promise<Run> {
    const relationships = {
      workspace: { data: { type: 'workspaces', id: this.workspace.id } },
      'configuration-version': { data: { type: 'configuration-versions', id: versionId } },
    };
    return this.api.create('runs', { type: 'runs', attributes, relationships }, runShape);
  }

  /** Resolves once the run has ended, or waits for approval. An abort stops the run, and rejects. */
  async follow(queued: Run, speculative: boolean): Promise<Run> {
    const { api } = this;
    let [run, failures] = [queued, 0];
    try {
      for (let poll = 1; !hasEnded(run) && !this.#awaitsPerson(run); poll++) {
        await api.pause(poll);
        try {
          run = await api.read(`runs/${run.id}`, runShape);
          // A run that a former leader left planning may pause only now, and would block this one.
          if (!speculative && run.attributes.status === 'pending' && poll % POLLS_PER_SWEEP === 0)
            await this.discardStale(run);
          failures = 0;
        } catch (error) {
          // The run goes on through an outage, and giving up would only queue another behind it.
          if (!hasCode(error, 'unavailable') || ++failures === FAILED_POLLS) throw error;
        }
      }
      return run;
    } catch (error) {
      if (api.signal.aborted)
        await stop(api.withSignal(AbortSignal.timeout(STOP_MS)), run.id).catch((failure: unknown) =>
          this.log.warn(
            { run: run.id, reason: messageOf(failure) },
            'a run goes on in Terraform Cloud: cancel it there',
          ),
        );
      throw error;
    }
  }

  #awaitsPerson({ attributes }: Run): boolean {
    const isAutomatic = attributes['auto-apply'] ?? this.workspace.attributes['auto-apply'];
    return AWAITING_OVERRIDE.includes(attributes.status) || (attributes.actions['is-confirmable'] && !isAutomatic);
  }
}

/** A run at work is canceled, and one that waits is discarded. Between the two it takes neither. */
async function stop(api: CloudApi, id: string): Promise<void> {
  for (let attempt = 1; attempt <= STOP_ATTEMPTS; attempt++) {
    const run = await api.read(`runs/${id}`, runShape);
    if (hasEnded(run)) return;
    const path = `runs/${id}/actions/${run.attributes.actions['is-cancelable'] ? 'cancel' : 'discard'}`;
    const answer = await api.call('POST', path, { comment: 'praetor sync was interrupted' }).catch(tolerate('aborted'));
    if (answer !== undefined) return;
    await api.pause(attempt);
  }
  throw new PraetorError('aborted', 'it can be neither canceled nor discarded');
}
