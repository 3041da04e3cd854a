import { DeleteSchema, OutcomeSchema, PutSchema } from '../../../gen/praetor/config/v1/calls_pb.js';
import {
  type Command,
  defineCommand,
  defineModule,
  type Module,
  type Resource,
  type Runnable,
} from '../../../sdk/authoring.js';
import { until } from '../../lib/async/listeners.js';
import type { Live } from '../../lib/async/live.js';
import { orInvalid } from '../../lib/errors.js';
import { parseJson } from '../../lib/json/exact.js';
import { type EntryKind, kindNamed, parseEntry } from './kind.js';
import { configRoutes } from './routes.js';

export { defineEntryKind, type EntryKind, parseEntry } from './kind.js';

/** /v1/config. Each kind's type is listed by the module that acts on it. */
export function configModule(kinds: readonly EntryKind[], bootstrap: Live<readonly string[]>): Module {
  const put = defineCommand({
    name: 'config.put',
    input: PutSchema,
    output: OutcomeSchema,
    run(tx, { json, cas }) {
      const { kind, data, ...target } = orInvalid('Request decode failed', () =>
        parseEntry(kinds, parseJson(json, 'body'), 'body'),
      );
      const applied = matches(tx.system.get(kind.type, target), cas);
      if (applied) tx.write(kind.type, { ...target, data });
      else tx.authorize(kind.type, target, 'write');
      return { applied };
    },
  });
  const remove = defineCommand({
    name: 'config.delete',
    input: DeleteSchema,
    output: OutcomeSchema,
    run(tx, { kind, name: given, cas }) {
      const { type, keyOf } = kindNamed(kinds, kind);
      const name = keyOf(given);
      tx.authorize(type, name, 'write');
      if (!matches(tx.system.get(type, name), cas)) return { applied: false };
      tx.delete(type, name);
      return { applied: true };
    },
  });
  return defineModule({
    commands: [put, remove],
    routes: configRoutes(kinds, put, remove),
    runnables: [bootstrapper(put, bootstrap)],
  });
}

function matches(stored: Resource | undefined, cas: bigint | undefined): boolean {
  return cas === undefined || cas === BigInt(stored?.modifyIndex ?? 0);
}

/** Creates those of the configured entries that are absent, for each new leader and after each reload. */
function bootstrapper(put: Command<typeof PutSchema>, entries: Live<readonly string[]>): Runnable {
  return {
    name: 'config/bootstrap',
    async run({ run, signal }) {
      while (!signal.aborted) {
        const wanted = entries.value;
        await createAll(wanted, (json) => run(put, { json, cas: 0n }));
        await until(() => entries.value !== wanted, entries.changes.subscribe, signal);
      }
    },
  };
}

/** An entry that is refused does not block the others. It is retried after them, since it may depend on them. */
async function createAll(entries: readonly string[], create: (json: string) => Promise<unknown>): Promise<void> {
  const outcomes = await Promise.allSettled(entries.map(create));
  const refused = entries.filter((_, position) => outcomes[position]?.status === 'rejected');
  if (refused.length < entries.length) return await createAll(refused, create);
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
}
