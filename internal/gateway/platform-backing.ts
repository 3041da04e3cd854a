import { create } from '@bufbuild/protobuf';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Traffic } from '../limits/traffic.js';
import type { Call, Caller } from '../resource/access.js';
import { SYSTEM_CALL } from '../resource/access.js';
import type { View } from '../resource/contracts.js';
import { authorizers } from '../resource/define.js';
import type { Platform } from '../resource/platform.js';
import type { ProcedureContext, Servers } from '../resource/servers.js';
import type { ResourceService } from '../resource/service/service.js';
import type { Backing, Entrance, Exchange } from './backing.js';
import type { QueryTimes } from './common-params.js';
import type { ConnectEndpoint } from './connect.js';
import { Queries } from './queries.js';
import type { Encoded } from './response.js';
import { Streams } from './streams.js';

export const CONNECT_PREFIX = '/hashicorp.consul.resource.ResourceService/';

/** The servers of another datacenter. */
export interface Remote extends Servers {
  pass(exchange: Exchange, entrance: Entrance): Promise<Encoded>;
}

export interface PlatformBackingOptions {
  readonly platform: Platform;
  readonly service: ResourceService;
  readonly queryTimes: QueryTimes;
  readonly traffic: Traffic;
  readonly log: Logger;
  /** Throws if there is no way there. */
  remote(datacenter: string): Remote;
}

/** What stands behind a server's gateways. They share one cache of answers. */
export function platformBacking({
  platform,
  service,
  queryTimes,
  traffic,
  log,
  remote,
}: PlatformBackingOptions): Backing {
  const queries = new Queries(platform, queryTimes, traffic.backlog);
  const streams = new Streams(platform, log);
  let connect: Promise<ConnectEndpoint> | undefined;

  // A local token means nothing elsewhere, and its secret is not to go there.
  const abroad = async (caller: Caller): Promise<Caller> => {
    await platform.storage.backend.barrier('stale');
    return { token: platform.identify({ caller, namespace: '' })?.isLocal ? '' : caller.token, system: false };
  };
  const there = async <T>(
    { datacenter = '', ...call }: Call,
    use: (servers: Servers, call: Call) => Promise<T>,
  ): Promise<T> => await use(remote(datacenter), { ...call, caller: await abroad(call.caller) });

  const backing: Backing = {
    run: (command, input, call) =>
      call.datacenter
        ? there(call, (servers, sent) => servers.run(command, input, sent))
        : platform.run(command, input, call),
    ask: (query, input, call, wait) =>
      call.datacenter
        ? there(call, (servers, sent) => servers.ask(query, input, sent, wait))
        : platform.ask(query, input, call, wait),
    async perform(given, input, call) {
      if (call.datacenter) return await there(call, (servers, sent) => servers.perform(given, input, sent));
      const { run } = platform.registry.procedure(given.name) as unknown as typeof given;
      const context: ProcedureContext = {
        runAsSystem: (command, sent) => platform.run(command, sent, SYSTEM_CALL),
        call,
        servers: backing,
        clock: platform.clock,
        read: <T>(query: (view: View) => T) => platform.read(query, call),
      };
      return create(given.output, await run(context, create(given.input, input)));
    },
    async elsewhere(datacenter, exchange, entrance) {
      const there = remote(datacenter);
      const { token } = await abroad({ token: exchange.token, system: false });
      return await there.pass({ ...exchange, token }, entrance);
    },
    read: (query, call, readSet) => platform.read(query, call, readSet),
    awaitCopies: () => platform.awaitCopies(),
    stream: (route, routed, signal) => streams.open(route, routed, signal),
    standing: () => platform.storage.backend.standing(),
    async authorizerOf(call) {
      if (platform.registry.extensions(authorizers).length === 0) return undefined;
      // With no leader, the permissions that were last known still open the routes that need none.
      const mayAsk = call.consistency !== 'stale' && platform.storage.backend.standing().leaderKnown;
      if (mayAsk) await platform.storage.backend.barrier('default')?.catch(() => {});
      await platform.ready(call, 'stale');
      return platform.view(call).viewer.gate.authorizer;
    },
    extensions: (point) => platform.registry.extensions(point),
    answer: (route, routed) => queries.answer(route, routed),
    unrouted(exchange, entrance, policy) {
      if (!exchange.target.path.startsWith(CONNECT_PREFIX)) return undefined;
      // Connect is loaded on first use: most servers never see it.
      connect ??= import('./connect.js').then(({ connectEndpoint }) =>
        connectEndpoint(service, platform.registry, traffic, log),
      );
      return connect.then((endpoint) => endpoint(exchange, entrance, policy));
    },
    drain: () => queries.drain(),
  };
  return backing;
}
