import * as praetor from 'praetor';
import { CatalogCheck, CatalogService, listServiceInstances, ServiceSplitter } from 'praetor/types';
import { endOfStep, firstStatus, nextStatus } from './progress.js';
import { type Context, ownSplitter, readSplitter, split, splitterJson } from './splitter.js';
import { Rollout, RolloutV1 } from './types.js';

/** The name of the controller, of its status and of its finalizer. */
export const NAME = 'deploy/rollout';

export const rollouts = praetor.defineController({
  name: NAME,
  for: Rollout,
  owns: [ServiceSplitter],
  watches: [
    praetor.watching(CatalogService, ({ id, data }, context) => withCanary(context, id.namespace, data.name)),
    praetor.watching(CatalogCheck, ({ id, data }, context) => withCanary(context, id.namespace, data.serviceName)),
  ],
  async reconcile(context) {
    const { resource, client, clock, setTypedStatus, recordEvent } = context;
    if (praetor.isDeleting(resource)) return await release(context);
    const { id, data } = resource;
    const splitter = await ownSplitter(context);
    const instances = await listServiceInstances(client, data.canary, { namespace: id.namespace });
    const isFailing = instances.some(({ checks }) => checks.some((check) => check.data.status === 'critical'));
    const before = praetor.readStatus(Rollout, resource, NAME);
    const isNew = before?.canary !== data.canary;
    const status = isNew
      ? firstStatus(data, before, splitterJson(splitter))
      : nextStatus(data, before, instances.length > 0 && !isFailing, clock.now());
    const { phase, weight, step } = status;

    // The traffic moves first, so the status never tells of something that has not happened.
    await split(context, splitter, status);
    await setTypedStatus(status, praetor.condition('Complete', phase === 'Complete', phase));
    if (phase !== before?.phase || step !== before.step) {
      const message = `${data.canary} gets ${weight}% of the traffic`;
      await recordEvent({ reason: phase, message, warning: phase === 'RolledBack' });
    }
    if (isNew) return praetor.requeueAfter(0);
    return phase === 'Progressing' && !data.paused ? praetor.requeueAt(new Date(endOfStep(data, status))) : undefined;
  },
});

/** To run it inside a server. */
export const rolloutModule = praetor.defineModule({ types: [RolloutV1, Rollout], controllers: [rollouts] });

/** A node's check names no service, and may concern any rollout. */
async function withCanary(
  { client }: praetor.ControllerContext,
  namespace: string,
  service: string,
): Promise<praetor.ResourceId[]> {
  const found = await client.list(
    Rollout,
    service ? { namespace, match: { index: 'canary', value: service } } : { namespace: '*' },
  );
  return found.map(({ id }) => id);
}

/** The splitter outlives the rollout. An unfinished rollout puts it back as it was. */
async function release(context: Context): Promise<void> {
  const { resource, client } = context;
  const [splitter, status] = [await readSplitter(context), praetor.readStatus(Rollout, resource, NAME)];
  if (splitter?.owner?.uid === resource.id.uid) {
    if (status && status.phase !== 'Complete') await split(context, splitter, { ...status, weight: 0 });
    await client.setOwner(ServiceSplitter, splitter.id, undefined);
  }
  await praetor.setFinalizer(client, Rollout, resource, NAME, false);
}
