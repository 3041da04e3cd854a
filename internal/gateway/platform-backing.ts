import type { Logger } from '../lib/logger.js';
import { authorizers } from '../resource/define.js';
import type { Platform } from '../resource/platform.js';
import type { ResourceService } from '../resource/service/service.js';
import type { Backing } from './backing.js';
import type { QueryTimes } from './common-params.js';
import type { ConnectDoor } from './connect.js';
import { Queries } from './queries.js';

export const CONNECT_PREFIX = '/hashicorp.consul.resource.ResourceService/';

/** What stands behind a server's gateways. They share one cache of answers. */
export function platformBacking(platform: Platform, service: ResourceService, times: QueryTimes, log: Logger): Backing {
  const queries = new Queries(platform, times);
  let connect: Promise<ConnectDoor> | undefined;
  return {
    run: (command, input, call) => platform.run(command, input, call),
    ask: (query, input, call, wait) => platform.ask(query, input, call, wait),
    read: (query, call, footprint) => platform.read(query, call, footprint),
    standing: () => platform.storage.backend.standing(),
    async authorizerOf(call) {
      if (platform.registry.extensions(authorizers).length === 0) return undefined;
      // With no leader, the permissions that were last known still open the routes that need none.
      const mayAsk = call.consistency !== 'stale' && platform.storage.backend.standing().leaderKnown;
      if (mayAsk) await platform.barrier('default')?.catch(() => {});
      await platform.barrier('stale');
      return platform.view(call).viewer.gate.authorizer;
    },
    extensions: (point) => platform.registry.extensions(point),
    answer: (route, routed) => queries.answer(route, routed),
    unrouted(exchange, policy) {
      if (!exchange.target.path.startsWith(CONNECT_PREFIX)) return undefined;
      // Connect is loaded on first use: most servers never see it.
      connect ??= import('./connect.js').then(({ connectDoor }) => connectDoor(service, platform.registry, log));
      return connect.then((door) => door(exchange, policy));
    },
    drain: () => queries.drain(),
  };
}
