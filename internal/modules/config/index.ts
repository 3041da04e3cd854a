import { DeleteSchema, OutcomeSchema, PutSchema } from '../../../gen/praetor/config/v1/calls_pb.js';
import {
  type Command,
  defineCommand,
  defineModule,
  type Job,
  type Module,
  type Resource,
} from '../../../sdk/authoring.js';
import { orInvalid } from '../../lib/errors.js';
import { parseJson } from '../../lib/json/exact.js';
import { until } from '../../lib/listeners.js';
import type { Live } from '../../lib/live.js';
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
      tx.authorize(kind.type, target, 'write');
      if (!matches(tx.system.get(kind.type, target), cas)) return { applied: false };
      tx.write(kind.type, { ...target, data });
      return { applied: true };
    },
  });
  const remove = defineCommand({
    name: 'config.delete',
    input: DeleteSchema,
    output: OutcomeSchema,
    run(tx, { kind, name, cas }) {
      const { type } = kindNamed(kinds, kind);
      tx.authorize(type, name, 'write');
      if (!matches(tx.system.get(type, name), cas)) return { applied: false };
      tx.delete(type, name);
      return { applied: true };
    },
  });
  return defineModule({
    commands: [put, remove],
    routes: configRoutes(kinds, put, remove),
    jobs: [bootstrapper(put, bootstrap)],
  });
}

function matches(stored: Resource | undefined, cas: bigint | undefined): boolean {
  return cas === undefined || cas === BigInt(stored?.modifyIndex ?? 0);
}

/** Creates those of the configured entries that are absent, for each new leader and after each reload. */
function bootstrapper(put: Command<typeof PutSchema>, entries: Live<readonly string[]>): Job {
  return {
    name: 'config/bootstrap',
    async run({ run, signal }) {
      while (!signal.aborted) {
        const wanted = entries.value;
        // One that is refused holds no other back.
        const outcomes = await Promise.allSettled(wanted.map((json) => run(put, { json, cas: 0n })));
        for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
        await until(() => entries.value !== wanted, entries.changes.subscribe, signal);
      }
    },
  };
}
