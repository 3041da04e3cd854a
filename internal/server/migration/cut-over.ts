// The steps of the cut-over, and the guard that keeps keys and sessions to one home.
//
//   following --hold--> draining --seal--> copying --switch--> cut over
//       ^                  |                  |
//       +----- release, by the command or once the pause is too long
//
// Invariants:
// 1. Consul is the home in every phase but the last, and the switch is one transaction. So there is always one home.
// 2. A write that was passed on is acknowledged only if Consul answered before the seal, or the attempt was released
//    (see `gateway.ts`). The last copy reads Consul after the seal. So it holds every acknowledged write.
// 3. Each step names its attempt. A step that arrives late, from an attempt that has been given up, is refused.
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import * as pb from '../../../gen/praetor/migration/v1/migration_pb.js';
import { messageOf, PraetorError, quote } from '../../lib/errors.js';
import { isJsonObject, type JsonObject, parseJson } from '../../lib/json/exact.js';
import { Entry } from '../../modules/kv/index.js';
import { Session } from '../../modules/session/index.js';
import type { Reaction, ResourceType, Transaction } from '../../resource/contracts.js';
import { defineCommand, defineQuery } from '../../resource/define.js';
import { DEFAULT } from '../../resource/naming.js';
import { asDraft } from '../../resource/transaction.js';
import type { Draft } from '../../storage/draft.js';
import { writeQuery, writeSession } from '../consul-snapshot/data.js';
import { keepExternalNodes } from './mirrors.js';
import { isConsulHome, MANAGE, Migration, managed, migrationIn, Phase, refusal, save } from './record.js';

/** The transactions that copy keys from Consul. */
const staging = new WeakSet<Draft>();

/** /v1 passes such writes on to Consul. This refuses those that come another way. */
export const homeGuards = ([Entry, Session] as ResourceType[]).map(
  (to): Reaction => ({
    to,
    run(tx, before, after) {
      const { draft } = asDraft(tx).source;
      if (draft.state.countOf(Migration.id) === 0 || tx.namespace !== DEFAULT || staging.has(draft)) return;
      const isExpiry = !after && before && 'expirationTime' in before.data && before.data.expirationTime;
      if (isConsulHome(migrationIn(tx)) && !isExpiry)
        throw new PraetorError(
          'failed_precondition',
          'until the cut-over, keys and sessions are kept in Consul: use /v1',
        );
    },
  }),
);

function inAttempt(tx: Transaction, attempt: string, ...phases: pb.Migration_Phase[]): pb.Migration {
  const migration = managed(tx);
  if (migration.phase === Phase.CUT_OVER) throw refusal('the cut-over is already done');
  if (migration.attempt !== attempt)
    throw refusal('this attempt was given up: the pause was too long, or another cut-over was started');
  if (!phases.includes(migration.phase)) throw refusal('this step of the cut-over is out of order');
  return migration;
}

function step(name: string, change: (tx: Transaction, input: pb.Step) => pb.Migration) {
  return defineCommand({
    name: `migration.${name}`,
    input: pb.StepSchema,
    output: EmptySchema,
    run(tx, input) {
      save(tx, change(tx, input));
      return {};
    },
  });
}

const prepare = step('prepare', (tx, { attempt }) => ({
  ...inAttempt(tx, managed(tx).attempt, Phase.FOLLOWING),
  attempt,
}));

const hold = step('hold', (tx, { attempt, maxPauseMs }) => ({
  ...inAttempt(tx, attempt, Phase.FOLLOWING),
  phase: Phase.DRAINING,
  maxPauseMs,
  drained: [],
}));

export const noteDrained = step('drained', (tx, { attempt, server }) => {
  const migration = managed(tx);
  const isNews =
    migration.attempt === attempt && migration.phase === Phase.DRAINING && !migration.drained.includes(server);
  return isNews ? { ...migration, drained: [...migration.drained, server] } : migration;
});

const seal = step('seal', (tx, { attempt }) => {
  const migration = inAttempt(tx, attempt, Phase.DRAINING);
  return { ...migration, phase: Phase.COPYING, syncRequests: migration.syncRequests + 1 };
});

export const release = step('release', (tx, { attempt }) => {
  const migration = managed(tx);
  return migration.attempt === attempt && migration.phase !== Phase.CUT_OVER
    ? { ...migration, phase: Phase.FOLLOWING, attempt: '', drained: [] }
    : migration;
});

/** Keys keep Consul's indexes, so a compare-and-set that was prepared there succeeds here. */
const stage = defineCommand({
  name: 'migration.stage',
  input: pb.KeysSchema,
  output: EmptySchema,
  run(given, { attempt, written, deleted }) {
    inAttempt(given, attempt, Phase.FOLLOWING, Phase.COPYING);
    const tx = asDraft(given).system;
    staging.add(tx.source.draft);
    tx.source.draft.skipPast(written.reduce((highest, { modifyIndex }) => Math.max(highest, Number(modifyIndex)), 0));
    for (const name of deleted) tx.delete(Entry, { namespace: DEFAULT, name });
    for (const { key: name, entry: data = {}, createIndex, modifyIndex } of written) {
      const imported = { createIndex: Number(createIndex), modifyIndex: Number(modifyIndex) };
      naming(`the key ${quote(name)}`, () => tx.write(Entry, { namespace: DEFAULT, name, data, imported }));
    }
    return {};
  },
});

const switchHome = defineCommand({
  name: 'migration.switch',
  input: pb.SwitchSchema,
  output: EmptySchema,
  run(given, { attempt, cutOver, sessions, queries }) {
    const migration = inAttempt(given, attempt, Phase.COPYING);
    const tx = asDraft(given).system;
    const { draft } = tx.source;
    // For a missing key or a prefix, Consul may have reported any index up to its last.
    draft.skipPast(cutOver?.index ?? 0);
    draft.raisedFloors = [Entry, Session, ...tx.types().filter(({ group }) => group === 'config')].map(({ id }) => id);
    save(tx, {
      ...migration,
      phase: Phase.CUT_OVER,
      drained: [],
      cutOver: cutOver && { ...cutOver, time: tx.now.getTime() },
    });
    keepExternalNodes(tx);
    for (const each of sessions.map(objectIn))
      naming(`a session of the node ${quote(String(each.Node))}`, () => writeSession(tx, each));
    for (const each of queries.map(objectIn))
      naming(`the prepared query ${quote(String(each.Name))}`, () => writeQuery(tx, each));
    return {};
  },
});

function objectIn(text: string): JsonObject {
  const json = parseJson(text, 'it');
  return isJsonObject(json) ? json : {};
}

function naming(what: string, write: () => unknown): void {
  try {
    write();
  } catch (cause) {
    throw new PraetorError('invalid_argument', `Praetor refuses ${what}: ${messageOf(cause)}`, { cause });
  }
}

/** Praetor's own keys and sessions, which /v1 does not show during a migration. */
export const readOwnNames = [Entry, Session].map((type: ResourceType) =>
  defineQuery({
    name: `migration.${type === Entry ? 'keys' : 'sessions'}`,
    input: EmptySchema,
    output: pb.NamesSchema,
    run(view) {
      view.demand(MANAGE);
      return { names: view.system.list(type, { namespace: DEFAULT }).map(({ id }) => id.name) };
    },
  }),
);

export const cutOverCommands = [prepare, hold, noteDrained, seal, release, stage, switchHome];
