import { Agent as HttpAgent } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import { create } from '@bufbuild/protobuf';
import { TaskSchema } from '../../gen/praetor/sync/v1/sync_pb.js';
import { failureLogger, repeat } from '../lib/async/repeat.js';
import { hasCode, messageOf } from '../lib/errors.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import { Lease } from '../modules/controllers/index.js';
import { Cluster } from '../modules/sync/index.js';
import { runControllersOver } from '../remote/run-controllers.js';
import { clientOver } from '../resource/client.js';
import { remoteRpcs } from '../resource/remote.js';
import { serveApi } from './api/server.js';
import { CALL_MS, demandToken } from './connection.js';
import type { Executor } from './executor.js';
import { register } from './registration.js';
import { Runner } from './runner.js';
import { CallersStore, leaseOf, TaskStore } from './store.js';

const COMPATIBILITY_MS = 5 * 60_000;
const RETRY_MS = 1000;

/** Campaigns for leadership, runs the tasks while it leads, and serves the API, until the signal aborts. */
export async function runDaemon(executor: Executor, resetsStorage: boolean, signal: AbortSignal): Promise<void> {
  const { config, connection, log } = executor;
  const agent = new (connection.url.startsWith('https') ? HttpsAgent : HttpAgent)({
    keepAlive: true,
    keepAliveMsecs: 10_000,
  });
  const rpcsWith = (headers: Record<string, string>): ReturnType<typeof remoteRpcs> =>
    remoteRpcs(connection.url, headers, { ...connection.options, agent }, CALL_MS);
  const store = new TaskStore(clientOver(rpcsWith(connection.headers), {}), config.cluster);
  const storeFor = (token: string): CallersStore =>
    new CallersStore(rpcsWith({ ...connection.headers, 'X-Consul-Token': token }), config.cluster);
  // A standalone daemon's tasks are those of its configuration, each time that it starts.
  const runner = new Runner(executor, resetsStorage || !config.availability);
  const api = await serveApi({ executor, store, storeFor, isLeading: () => runner.isLeading, signal });
  try {
    runner.suspectsOutage = await awaitCluster(executor, store, signal);
    if (signal.aborted) return;
    await warnIfOpen(executor, storeFor(''));
    void executor.secrets.vault.keepToken(log, signal);
    const deregister = await register(executor, api.port);
    const options = { controllers: [runner.controller], leaseMs: config.leaseMs, log };
    const running = await runControllersOver({ rpcs: rpcsWith(connection.headers), close() {} }, options);
    await repeat(
      COMPATIBILITY_MS,
      signal,
      () => checkCompatibility(executor, store, runner.resets),
      failureLogger(log, 'warn', 'the stored tasks cannot be read'),
    );
    await runner.drain();
    await Promise.all([running.stop(), deregister()]);
  } finally {
    await api.close();
    agent.destroy();
  }
}

/** Resolves to whether it has waited out an outage, and rejects if the token lacks a rule. */
async function awaitCluster(
  { config, api, log }: Executor,
  { client }: TaskStore,
  signal: AbortSignal,
): Promise<boolean> {
  let hasWaited = false;
  const logFailure = failureLogger(log, 'warn', 'the cluster cannot be reached, and nothing is applied until it can');
  for (; !signal.aborted; await sleep(systemClock, RETRY_MS, signal)) {
    try {
      await demandToken(api, signal);
      await client.read(Cluster, config.cluster);
      if ((await client.read(Lease, leaseOf(config.cluster))) && !config.availability)
        log.warn(
          { id: config.id },
          'another daemon has this id, or was killed: no task runs until its lease has ended',
        );
      break;
    } catch (error) {
      if (hasCode(error, 'permission_denied')) throw error;
      if (!signal.aborted) logFailure(error);
      hasWaited = true;
    }
  }
  return hasWaited;
}

async function warnIfOpen({ log }: Executor, anonymous: CallersStore): Promise<void> {
  const data = create(TaskSchema, { module: 'any', condition: 'consul-kv', kv: { path: 'any' } });
  await anonymous.demandWrite({ name: 'any', data }).then(
    () => log.warn({}, 'anyone who can reach an agent can create a task, and so run code here: turn on ACLs'),
    () => {},
  );
}

/** A task that this daemon could not run is only logged, since another may be able to. */
async function checkCompatibility(executor: Executor, store: TaskStore, resets: boolean): Promise<void> {
  const stored = resets ? [] : await store.tasks();
  for (const task of stored.length > 0 ? stored : executor.config.tasks)
    await executor
      .checkCompatible(task)
      .catch((error: unknown) =>
        executor.log.error({ task: task.name, reason: messageOf(error) }, 'compatibility check failure'),
      );
}
