import { randomBytes } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { hostname } from 'node:os';
import { setTimeout as delay } from 'node:timers/promises';
import { create } from '@bufbuild/protobuf';
import type * as wire from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { ListTypesRequestSchema, RunCommandRequestSchema } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import type { ControllerReport } from '../../gen/praetor/core/v1/controllers_pb.js';
import type { Controller } from '../controller/controller.js';
import type { Environment } from '../controller/environment.js';
import { checkWorkers, workersOf } from '../controller/manager.js';
import type { Reports } from '../controller/reports.js';
import type { Runnable } from '../controller/runnable.js';
import { invalid } from '../lib/errors.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import { encodeMessage } from '../lib/protobuf/messages.js';
import { createLogger } from '../lib/telemetry/log-output.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { type Clock, systemClock } from '../lib/time/clock.js';
import { type Client, clientOver } from '../resource/client.js';
import type { Rpcs } from '../resource/service/service.js';
import { idToWire, typeFromWire } from '../resource/service/wire.js';
import type { ResourceId } from '../storage/resource.js';
import { Metrics } from '../telemetry/metrics.js';
import { Cache } from './cache.js';
import { connectRemote, type RemoteConnection, type RemoteOptions } from './connection.js';
import { campaign } from './lease.js';
import { checkServedAsDefined } from './served-types.js';

/** How long `stop` waits for its leases to be released. */
const SHUTDOWN_MS = 2000;

/** What `runControllers` takes. */
export interface RunControllersOptions extends RemoteOptions {
  readonly controllers: readonly Controller[];
  readonly runnables?: readonly Runnable[] | undefined;
  /** How long the other replicas wait before they take over from one that has died. The default is 15 seconds. */
  readonly leaseMs?: number | undefined;
  readonly clock?: Clock | undefined;
  readonly log?: Logger | undefined;
}

/** Controllers that run in this process. */
export interface RunningControllers {
  /** Calls the servers with the same token. It is neither cached nor fenced. */
  readonly client: Client;
  /** Stops them, and lets another replica take over at once. */
  stop(): Promise<void>;
}

/**
 * Runs controllers and runnables outside the servers, over gRPC. Of all the processes that run one controller, one is active at a
 * time, unless its placement is 'each-server'. It rejects if no agent answers, if a type is not registered, or if the
 * servers would not run a type's hooks or indexes.
 */
export async function runControllers(options: RunControllersOptions): Promise<RunningControllers> {
  return await runControllersOver(connectRemote(options), options);
}

/** The same, over any connection to the resource service. */
export async function runControllersOver(
  { rpcs, close }: RemoteConnection,
  options: RunControllersOptions,
): Promise<RunningControllers> {
  const { leaseMs: ttlMs = 15_000, clock = systemClock } = options;
  const workers = workersOf(options);
  const log = options.log ?? (await createLogger({ logLevel: 'info', logJson: undefined })).log;
  try {
    if (!(Number.isInteger(ttlMs) && ttlMs >= 100 && ttlMs <= 3_600_000))
      throw invalid('leaseMs must be a whole number from 100 to 3600000');
    const types = await registeredTypes(rpcs, options.addresses?.length ?? 1);
    checkWorkers(workers, (id) => types.has(id), 'which is not registered: see "praetor type register"');
    for (const type of workers.flatMap((worker) => worker.types)) checkServedAsDefined(type, types.get(type.id));
  } catch (error) {
    close();
    throw error;
  }
  const lifetime = new AbortController();
  setMaxListeners(0, lifetime.signal);
  const client = clientOver(rpcs, {});
  const holder = `${hostname()}/${process.pid}/${randomBytes(4).toString('hex')}`;
  const shared = { clock, log, metrics: new Metrics(), reports: new Map() as Reports };
  const campaigns = workers.map(({ name, placement, start }) => {
    const lead = (fence: ResourceId | undefined, term: AbortSignal): void =>
      start({ ...shared, ...access(rpcs, fence) }, term);
    if (placement === 'each-server') return lead(undefined, lifetime.signal);
    const report = (): ControllerReport | undefined => shared.reports.get(name)?.();
    return campaign(
      { client, name, holder, ttlMs, log: log.child({ controller: name }), report, lead },
      lifetime.signal,
    );
  });
  return {
    client,
    async stop() {
      lifetime.abort();
      await Promise.race([Promise.all(campaigns), delay(SHUTDOWN_MS, undefined, { ref: false })]);
      close();
    },
  };
}

async function registeredTypes(rpcs: Rpcs<object>, tries: number): Promise<Map<string, wire.TypeInfo>> {
  try {
    const { types } = await rpcs.listTypes(create(ListTypesRequestSchema), {});
    return new Map(types.map((info) => [typeFromWire(info.type), info]));
  } catch (error) {
    if (tries > 1) return await registeredTypes(rpcs, tries - 1);
    throw error;
  }
}

/** The clients for one term. Every write carries the fence, and tells the cache which index it must reach. */
function access(rpcs: Rpcs<object>, lease: ResourceId | undefined): Pick<Environment, 'clientFor' | 'watch' | 'run'> {
  const cache = new Cache();
  const fence = lease && idToWire(lease);
  const noted = <T extends { resource?: wire.Resource | undefined }>(response: T): T => {
    cache.expect(typeFromWire(response.resource?.id?.type), Number(response.resource?.version));
    return response;
  };
  const fenced: Rpcs<object> = {
    ...rpcs,
    write: (request) => rpcs.write({ ...request, fence }, {}).then(noted),
    writeStatus: (request) => rpcs.writeStatus({ ...request, fence }, {}).then(noted),
    patch: (request) => rpcs.patch({ ...request, fence }, {}).then(noted),
    setOwner: (request) => rpcs.setOwner({ ...request, fence }, {}).then(noted),
    recordEvent: (request) => rpcs.recordEvent({ ...request, fence }, {}),
    async delete(request) {
      const response = await rpcs.delete({ ...request, fence }, {});
      cache.expect(typeFromWire(request.id?.type), Number(response.index));
      return response;
    },
    async transact(request) {
      const response = await rpcs.transact({ ...request, fence }, {});
      for (const resource of response.resources) noted({ resource });
      for (const { operation } of request.operations)
        if (operation.case === 'delete') cache.expect(typeFromWire(operation.value.id?.type), Number(response.index));
      return response;
    },
  };
  return {
    clientFor: (signal) => cache.over(clientOver(fenced, {}, signal), signal),
    watch: (type, options) => cache.watch(clientOver(rpcs, {}), type, options),
    async run({ name, input, output }, given) {
      const request = create(RunCommandRequestSchema, { name, input: encodeMessage(input, given), fence });
      const response = await rpcs.runCommand(request, {});
      for (const type of response.changedTypes) cache.expect(typeFromWire(type), Number(response.index));
      return fromBinary(output, response.output);
    },
  };
}
