import { Migration_Phase, MigrationSchema } from '../../../../gen/praetor/migration/v1/migration_pb.js';
import { messageOf, PraetorError } from '../../../lib/errors.js';
import type { HttpApi } from '../../../lib/http/http-api.js';
import { sleep, systemClock } from '../../../lib/time/clock.js';
import { print, printError } from '../../command.js';
import { forEach, put } from '../section.js';
import { consulMembers, type GivenSides, membersOf, Refused, remaining, resume, someOf } from './calls.js';
import { catalogOf } from './catalog-bridge.js';
import { isMirrored } from './nodes.js';

/** Long enough for the bridge to finish its round, and for the agents to hear that the migration has ended. */
const QUIET_MS = 2000;

export async function finish(given: GivenSides): Promise<void> {
  const { calls, state } = await resume(given);
  await calls.run('end', MigrationSchema, { phase: Migration_Phase.CUT_OVER });
  for (const line of state.report?.strayWrites ?? []) printError(line);
  print("The migration is finished. Consul's remaining nodes have been removed from Praetor.");
}

export async function abandon(given: GivenSides): Promise<void> {
  const { calls, consul, migration, state } = await resume(given);
  // Praetor's pool takes seconds to notice that a host has gone back.
  const back = new Set(state.report?.consulClients);
  const clients = remaining(await membersOf(calls.api), 'client').filter(
    ({ name, status }) => status === 'alive' && !back.has(name),
  );
  if (clients.length > 0 && migration.phase !== Migration_Phase.CUT_OVER)
    throw new Refused(
      `the hosts ${someOf(clients.map(({ name }) => name))} still run Praetor, and would lose Consul's keys: move them back first`,
    );
  await calls.run('end', MigrationSchema, { phase: Migration_Phase.FOLLOWING });
  await sleep(systemClock, QUIET_MS, new AbortController().signal);
  await removeFromConsul(consul).catch((cause: unknown) => {
    const advice = 'Remove those with the metadata praetor-mirror-of yourself';
    throw new PraetorError(
      'aborted',
      `the migration is abandoned, but Praetor's nodes are still in Consul: ${messageOf(cause)}. ${advice}`,
      { cause },
    );
  });
  print("The migration is abandoned, and Consul no longer lists Praetor's nodes. Praetor's servers can be stopped.");
}

async function removeFromConsul(consul: HttpApi): Promise<void> {
  const members = await consulMembers(consul);
  await forEach(remaining(members, 'praetor'), ({ name }) =>
    consul.call('PUT', `/v1/agent/force-leave/${name}`, { prune: true }),
  );
  await forEach(await catalogOf(consul, 'consul'), async ([key, whole]) => {
    const hasConsulAgent = members.has(key) && members.get(key)?.kind !== 'praetor';
    if (isMirrored(whole) && !hasConsulAgent) await put(consul, '/v1/catalog/deregister', { Node: whole.node.Node });
  });
}
