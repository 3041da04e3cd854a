// "praetor migrate -cutover". The phases, and why they keep one home, are in server/migration/cut-over.ts.
import { randomUUID } from 'node:crypto';
import {
  Migration_Phase,
  type State,
  StepSchema,
  SwitchSchema,
} from '../../../../gen/praetor/migration/v1/migration_pb.js';
import { messageOf, PraetorError } from '../../../lib/errors.js';
import type { HttpApi } from '../../../lib/http/http-api.js';
import { type JsonObject, stringifyJson } from '../../../lib/json/exact.js';
import { counted } from '../../../lib/text/amounts.js';
import { print, printError } from '../../command.js';
import { objectAt, objectsAt, objectsIn } from '../section.js';
import { checkToken } from '../sides.js';
import { type Calls, consulMembers, type GivenSides, membersOf, Refused, remaining, resume, someOf } from './calls.js';
import { KeyCopy } from './key-copy.js';
import { keysIndex } from './keys.js';
import { stringsIn } from './status.js';

/** A server that has not drained by then is not waited for. Its writes in progress get an error. */
const DRAIN_MS = 1000;
const COPIES_WHILE_HELD = 3;

export async function cutOver(given: GivenSides, maxPauseMs: number, isDry: boolean): Promise<void> {
  const { calls, consul, migration } = await resume(given);
  if (migration.phase === Migration_Phase.CUT_OVER) return print('The cut-over is already done: Praetor is the home.');
  await checkReady(consul, calls);
  if (isDry) return print('Nothing stands in the way of the cut-over.');
  const attempt = randomUUID();
  await calls.run('prepare', StepSchema, { attempt });
  try {
    const copy = new KeyCopy(consul, calls, attempt, new Set(await calls.names('keys')));
    printError('Copying the keys. Writes go on meanwhile.');
    await copy.catchUp();
    await copy.catchUp();
    await checkReady(consul, calls);
    const servers = remaining(await membersOf(calls.api), 'server').filter(({ status }) => status === 'alive');
    const start = performance.now();
    await calls.run('hold', StepSchema, { attempt, maxPauseMs });
    await until(calls, DRAIN_MS, (state) => servers.every(({ name }) => state.migration?.drained.includes(name)));
    await calls.run('seal', StepSchema, { attempt });
    const sessions = await switchHome(consul, calls, copy, attempt, maxPauseMs);
    const pauseMs = Math.round(performance.now() - start);
    print(
      `Praetor is now the home of ${counted(copy.names.size, 'key')} and ${counted(sessions, 'session')}. Writes were held for ${pauseMs} ms.`,
    );
  } catch (cause) {
    await settle(calls, attempt, cause);
  }
}

/** Resolves to the number of sessions. */
async function switchHome(
  consul: HttpApi,
  calls: Calls,
  copy: KeyCopy,
  attempt: string,
  maxPauseMs: number,
): Promise<number> {
  // Sessions can still expire, and programs can still write to Consul's servers. So it is read until it stands still.
  const readStill = async (): Promise<{ sessions: JsonObject[]; queries: JsonObject[]; index: number }> => {
    for (let round = 0; round < COPIES_WHILE_HELD; round++) {
      await copy.catchUp();
      const [{ json, index }, queries] = await Promise.all([
        consul.get('/v1/session/list', {}),
        objectsAt(consul, '/v1/query'),
      ]);
      if ((await keysIndex(consul)) === copy.index) return { sessions: objectsIn(json), queries, index: Number(index) };
    }
    throw new Refused(
      `a program keeps writing to Consul's servers directly, last to ${someOf(copy.lastChanged)}: point it at a Praetor agent`,
    );
  };
  const isSynced = ({ migration, report }: State): boolean => Number(report?.synced) >= Number(migration?.syncRequests);
  const [, state] = await Promise.all([copy.catchUp(), until(calls, maxPauseMs, isSynced)]);
  if (!state?.report) throw new Refused('the bridge did not answer in time');
  checkReport(state.report.problems, state.report.consulClients);
  const { sessions, queries, index } = await readStill();
  // What a token that has lost its rights could not see would look deleted.
  await checkToken(consul, '-from-token');
  await calls.run('switch', SwitchSchema, {
    attempt,
    cutOver: {
      index: Math.max(index, copy.index, state.report.consulIndex),
      keysIndex: copy.index,
      keys: copy.names.size,
      lockedKeys: [...copy.locked],
    },
    sessions: sessions.map((each) => stringifyJson(each)),
    queries: queries.filter(({ Session }) => Session).map((each) => stringifyJson(each)),
  });
  return sessions.length;
}

async function checkReady(consul: HttpApi, calls: Calls): Promise<void> {
  await checkToken(consul, '-from-token');
  const status = (await objectAt(calls.api, '/v1/operator/migration')) ?? {};
  if (!status.BridgeUp)
    throw new Refused('the bridge is not running: start "praetor migrate -follow", and leave it running');
  const members = await consulMembers(consul);
  checkReport(
    stringsIn(status.Problems),
    remaining(members, 'client').map(({ name }) => name),
  );
  const nodes = (await objectsAt(consul, '/v1/session/list')).map(({ Node }) => String(Node));
  const stuck = [...new Set(nodes.filter((node) => members.get(node.toLowerCase())?.kind === 'server'))];
  if (stuck.length > 0)
    throw new Refused(
      `sessions belong to Consul's servers ${someOf(stuck)}, and would not be renewed in Praetor: point those programs at a Praetor agent`,
    );
}

function checkReport(problems: readonly string[], clients: readonly string[]): void {
  if (clients.length > 0)
    throw new Refused(
      `Consul still has the client agents ${someOf(clients)}: move them. Remove one that is gone for good with "consul force-leave"`,
    );
  if (problems.length > 0) throw new Refused(`the bridge cannot copy everything:\n${problems.join('\n')}`);
}

/** Resolves to the first state that passes the test, or to nothing if there is none in time. */
async function until(calls: Calls, timeoutMs: number, holds: (state: State) => boolean): Promise<State | undefined> {
  const signal = AbortSignal.timeout(Math.ceil(timeoutMs));
  try {
    for (let state = await calls.state(); ; state = await calls.state(state.index, signal))
      if (holds(state)) return state;
  } catch (error) {
    if (signal.aborted) return undefined;
    throw error;
  }
}

/** After the release, no step of this attempt can take effect. So the state then says for certain where the home is. */
async function settle(calls: Calls, attempt: string, cause: unknown): Promise<void> {
  const state = await calls
    .run('release', StepSchema, { attempt })
    .then(() => calls.state())
    .catch(() => undefined);
  if (state?.migration?.phase === Migration_Phase.CUT_OVER) return print('Praetor is now the home.');
  const outcome = state
    ? 'Consul is still the home'
    : 'Praetor cannot be asked where the home is now: run "praetor migrate -status"';
  throw new PraetorError('aborted', `the cut-over was given up: ${messageOf(cause)}\n${outcome}`, { cause });
}
