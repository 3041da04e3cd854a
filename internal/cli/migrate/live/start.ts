// "praetor migrate -follow": the checks before a migration starts, and then the bridge.
import { StartSchema } from '../../../../gen/praetor/migration/v1/migration_pb.js';
import { hasCode, invalid, messageOf } from '../../../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../../../lib/http/http-api.js';
import { isJsonArray, isJsonObject, type JsonObject } from '../../../lib/json/exact.js';
import { sleep, systemClock } from '../../../lib/time/clock.js';
import { COPY_PARAM, consulApi, HAS_ENDED } from '../../../server/migration/consul-api.js';
import { interruption, print, printError } from '../../command.js';
import { line, name } from '../copy-once.js';
import { namespaces } from '../data.js';
import { objectAt, objectsAt } from '../section.js';
import { differences, hasNamespaces, plan, type SectionCopy } from '../section-copy.js';
import { Bridge, gossipOf } from './bridge.js';
import { Calls, consulMembers, type GivenSides, membersOf, Refused, readerOf, remaining, someOf } from './calls.js';
import { CATALOG_PATHS } from './catalog-bridge.js';
import { keyNames } from './keys.js';
import { indexAt } from './object-bridge.js';
import { missingTrust } from './trust.js';

const DEFAULT_EXPIRY_MS = 60_000;
const RETRY_MS = 1000;
/** Below this, Consul's limit is soon reached by the blocking queries that a Praetor server passes on. */
const ENOUGH_CONNECTIONS = 1000;

interface FollowOptions {
  readonly prunes: boolean;
  readonly startsOver: boolean;
  readonly expireAfterMs: number | undefined;
}

export async function follow(given: GivenSides, { prunes, startsOver, expireAfterMs }: FollowOptions): Promise<void> {
  const calls = new Calls(given.target);
  const { migration: running, report: last } = await calls.state().catch(async (error: unknown) => {
    // The usual checks explain a wrong address or token better.
    if (given.consul && error instanceof HttpStatusError) await plan(consulApi(given.consul), given.target, false);
    throw error;
  });
  if (last?.hasEnded && !startsOver) throw new Refused(HAS_ENDED);
  const connection = given.consul ?? running?.consul;
  if (!connection) throw invalid("give the address of each of Consul's servers, with -from");
  const consul = readerOf(connection);
  const interrupted = interruption();
  const begin = async (): Promise<SectionCopy[]> => {
    const target = calls.api.withParams({ [COPY_PARAM]: true });
    const copies = (await plan(consul, target, false)).filter(({ section }) => section.lists);
    if (!running) await checkFirstStart(consul, calls, copies, prunes);
    const migration = {
      consul: connection,
      gossip: gossipOf(await consulMembers(consul)),
      expireAfterMs: expireAfterMs ?? running?.expireAfterMs ?? DEFAULT_EXPIRY_MS,
    };
    await calls.run(running ? 'update' : 'start', StartSchema, {
      migration,
      startsOver,
      consulIndex: await indexAt(consul, CATALOG_PATHS.consul),
    });
    return copies;
  };
  const copies = await (running ? outlastingOutage(begin, interrupted) : begin());
  const { migration, report } = await calls.state();
  if (!copies || !migration) return;
  const hasEnded = await new Bridge(consul, calls, copies, migration, report?.strayWrites ?? []).run(interrupted);
  print(hasEnded ? 'The migration has ended.' : 'The bridge has stopped. The migration goes on: run it again soon.');
}

async function outlastingOutage<T>(task: () => Promise<T>, signal: AbortSignal): Promise<T | undefined> {
  for (let said = ''; !signal.aborted; await sleep(systemClock, RETRY_MS, signal)) {
    try {
      return await task();
    } catch (error) {
      if (!hasCode(error, 'unavailable') && !(error instanceof HttpStatusError && Number(error.status) >= 500))
        throw error;
      if (said !== messageOf(error)) printError(`Waiting: ${messageOf(error)}`);
      said = messageOf(error);
    }
  }
  return undefined;
}

async function checkFirstStart(
  consul: HttpApi,
  calls: Calls,
  copies: readonly SectionCopy[],
  prunes: boolean,
): Promise<void> {
  const { Config, DebugConfig } = (await objectAt(consul, '/v1/agent/self')) ?? {};
  if (!isJsonObject(Config) || !Config.Server)
    throw new Refused("-from must name Consul's servers, since its client agents will be stopped");
  const datacenters = await consul.call('GET', '/v1/catalog/datacenters');
  if (isJsonArray(datacenters) && datacenters.length > 1)
    throw new Refused(
      'this Consul is federated with other datacenters, which a Praetor agent could not reach. Only a single datacenter can be bridged',
    );
  if ((await hasNamespaces(consul)) && (await namespaces.read(consul)).size > 0)
    throw new Refused('this Consul has namespaces, which the bridge does not mirror. Use a plain "praetor migrate"');
  const [theirs, ours] = await Promise.all([consulMembers(consul), membersOf(calls.api)]);
  const twins = [...remaining(theirs, 'server'), ...remaining(theirs, 'client')].filter(
    (member) => member.status === 'alive' && ours.get(member.name.toLowerCase())?.status === 'alive',
  );
  if (twins.length > 0)
    throw new Refused(
      `both clusters have a live agent named ${someOf(twins.map((member) => member.name))}: rename Praetor's`,
    );
  await checkGossipKeys(consul, calls.api);
  const trust = await missingTrust(consul, calls);
  if (typeof trust === 'string') throw new Refused(trust);
  await checkSurplus(consul, calls, copies, prunes);
  const limit = isJsonObject(DebugConfig) ? Number(DebugConfig.HTTPMaxConnsPerClient) : 0;
  if (limit > 0 && limit < ENOUGH_CONNECTIONS)
    printError(
      `Note: Consul was started with a limit of ${limit} connections from each Praetor server, and each blocking query on a key needs one. Unless you have done so, raise limits.http_max_conns_per_client on its servers and reload them`,
    );
}

/** Praetor's agents answer in Consul's pool, with their own keyring. */
async function checkGossipKeys(consul: HttpApi, praetor: HttpApi): Promise<void> {
  const keysOf = async (api: HttpApi): Promise<string> => {
    const { Stats } = (await objectAt(api, '/v1/agent/self')) ?? {};
    const isEncrypted = isJsonObject(Stats) && isJsonObject(Stats.serf_lan) && Stats.serf_lan.encrypted === 'true';
    const rings: JsonObject[] = isEncrypted
      ? await objectsAt(api.withParams({ 'local-only': 'true' }), '/v1/operator/keyring')
      : [];
    return Object.keys(rings.find(({ WAN }) => !WAN)?.Keys ?? {})
      .sort()
      .join();
  };
  // A keyring query fails if a member does not answer it, and Praetor agents from an earlier migration do not.
  const [theirs, ours] = await Promise.all([consul, praetor].map((api) => keysOf(api).catch(() => undefined)));
  if (theirs !== undefined && ours !== undefined && theirs !== ours)
    throw new Refused(
      "the two clusters have different gossip keys: give Praetor's servers the same keyring as Consul's",
    );
}

async function checkSurplus(
  consul: HttpApi,
  calls: Calls,
  copies: readonly SectionCopy[],
  prunes: boolean,
): Promise<void> {
  const lines: string[] = [];
  for (const copy of copies)
    lines.push(...(await differences(copy)).surplus.map(([key]) => line('Only in Praetor', copy, key)));
  const [own, sessions] = [await calls.names('keys'), await calls.names('sessions')];
  const theirs = new Set(own.length > 0 ? await keyNames(consul) : []);
  const keys = own.filter((key) => !theirs.has(key));
  if (keys.length > 0) lines.push(`Only in Praetor, of the keys: ${someOf(keys)}`);
  if (sessions.length > 0) lines.push(`Only in Praetor: ${sessions.length} sessions`);
  name(lines);
  if (lines.length > 0 && !prunes)
    throw new Refused(
      'Praetor has data that Consul lacks, and following Consul would delete it. If that is right, add -prune',
    );
}
