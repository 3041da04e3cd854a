// Empties a deleted namespace. A finalizer keeps the namespace until that is done, so the work resumes after a crash.
import { SurveySchema, SweepSchema } from '../../../gen/praetor/namespace/v1/namespace_pb.js';
import {
  type ControllerContext,
  condition,
  defineCommand,
  defineController,
  isDeleting,
  requeueAfter,
  type Transaction,
} from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import { dropDanglingLinks, linking, Policy, Role } from '../acl/index.js';
import { DEFAULT, Namespace, TEARDOWN } from './namespace.js';

const DELETES_AT_ONCE = 256;
const FINALIZER_POLL_MS = 1000;

/** Removes the namespace's finalizer if nothing is left in it. */
export const survey = defineCommand({
  name: 'tenancy.survey',
  input: SurveySchema,
  output: SurveySchema,
  run(tx, { namespace }) {
    checkCaller(tx);
    const stored = tx.get(Namespace, namespace);
    if (!stored || !isDeleting(stored)) return {};
    const left = tx
      .types()
      .filter((type) => type.scope === 'namespace' && tx.list(type, { namespace, limit: 1 }).length > 0);
    if (left.length === 0) {
      const finalizers = (stored.metadata.finalizers ?? '')
        .split(/\s+/)
        .filter((name) => name !== TEARDOWN)
        .join(' ');
      tx.write(Namespace, { name: namespace, data: stored.data, metadata: { ...stored.metadata, finalizers } });
    }
    return { types: left.map(({ id }) => id) };
  },
});

export const sweep = defineCommand({
  name: 'tenancy.sweep',
  input: SweepSchema,
  output: SweepSchema,
  run(tx, { namespace, type: typeId, after }) {
    checkCaller(tx);
    const [stored, type] = [tx.get(Namespace, namespace), tx.types().find(({ id }) => id === typeId)];
    if (!stored || !isDeleting(stored) || !type) return {};
    const batch = tx.list(type, { namespace, after, limit: DELETES_AT_ONCE });
    for (const { id } of batch) tx.delete(type, id);
    return { after: batch.at(-1)?.id.name };
  },
});

export const namespaceController = defineController({
  name: TEARDOWN,
  for: Namespace,
  watches: [linking(Namespace, 'policy', Policy), linking(Namespace, 'role', Role)],
  timeoutMs: 600_000,
  async reconcile({ resource, client, run, setStatus }) {
    const { id, data } = resource;
    if (!isDeleting(resource))
      return await dropDanglingLinks(client, Namespace, resource, DEFAULT, {
        policies: data.policyDefaults,
        roles: data.roleDefaults,
      });
    const namespace = id.name;
    // A type that refuses a delete does not block the others.
    const faults: unknown[] = [];
    for (const type of (await run(survey, { namespace })).types)
      await sweepAll(run, namespace, type).catch((error: unknown) => faults.push(error));
    const { types } = await run(survey, { namespace });
    if (types.length === 0) return undefined;
    await setStatus(condition('Emptied', false, 'ResourcesLeft', types.join(', ')));
    if (faults.length > 0) throw faults[0];
    return requeueAfter(FINALIZER_POLL_MS);
  },
});

async function sweepAll(run: ControllerContext['run'], namespace: string, type: string): Promise<void> {
  let after = '';
  do ({ after } = await run(sweep, { namespace, type, after }));
  while (after !== '');
}

function checkCaller({ caller }: Transaction): void {
  if (!caller.system) throw invalid('only the server empties a namespace');
}
