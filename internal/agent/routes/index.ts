import type { Route } from '../../gateway/route.js';
import { consoleRoute } from '../../ui/route.js';
import { streamRoute } from '../../ui/stream-route.js';
import { eventRoutes } from '../events/routes.js';
import type { Host } from '../host.js';
import type { LoopbackClient } from '../loopback-client.js';
import { meshRoutes } from '../mesh/routes.js';
import { checkRoutes } from './checks.js';
import { healthRoutes } from './health.js';
import { memberRoutes } from './members.js';
import { metricsRoute } from './metrics.js';
import { monitorRoute } from './monitor.js';
import { profileRoutes } from './profiles.js';
import { selfRoutes } from './self.js';
import { serviceRoutes } from './services.js';
import { tokenRoute } from './tokens.js';

/** The routes that every agent answers by itself, even without a leader. */
export function agentRoutes(host: Host, leave: () => Promise<void>, loopback: LoopbackClient): Route[] {
  const { console, node, datacenter, primaryDatacenter, acl } = host.config;
  const routes = [
    ...selfRoutes(host),
    metricsRoute(host),
    ...healthRoutes(host),
    consoleRoute(console),
    streamRoute({
      config: console,
      facts: {
        node: node.name,
        datacenter,
        primaryDatacenter,
        allowsByDefault: !acl.isEnabled || acl.defaultPolicy === 'allow',
      },
      hasLeader: () => host.role.isReady(false),
      clientFor: loopback,
    }),
    monitorRoute(host),
    ...profileRoutes(host),
    tokenRoute(host),
    ...memberRoutes(host.deps, leave),
    ...serviceRoutes(host),
    ...checkRoutes(host),
    ...meshRoutes(host),
    ...eventRoutes(host.inbox, host.config.datacenter),
  ];
  return routes.map((route) => ({ rateLimitClass: false as const, ...route, datacenter: 'local' }));
}
