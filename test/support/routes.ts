import { agentRoutes } from '../../internal/agent/routes/index.js';
import { loadConfig } from '../../internal/config/config.js';
import { apiRoutes } from '../../internal/gateway/api-routes.js';
import { openApiRoute } from '../../internal/gateway/openapi.js';
import { snapshotRoutes } from '../../internal/gateway/snapshot-routes.js';
import { Live } from '../../internal/lib/async/live.js';
import { overrides } from '../../internal/lib/config/layers.js';
import { systemClock } from '../../internal/lib/time/clock.js';
import { builtInModules } from '../../internal/server/modules.js';
import { doctorRoute } from '../../internal/server/monitoring/doctor-route.js';
import { topRoute } from '../../internal/server/monitoring/top-route.js';
import { consoleQueryRoutes } from '../../internal/ui/query-routes.js';

const cluster = new Live(undefined);
const { config } = loadConfig(overrides([['test', 'acl.enabled', true]]), 'dev');

/** Every built-in module, and every row of the route table. They are to be read, not run. */
export const modules = builtInModules(config, { membership: {} });
export const routes = [
  ...modules.flatMap((module) => module.routes ?? []),
  ...agentRoutes({ config, deps: { config } }),
  ...snapshotRoutes(),
  doctorRoute({ clock: systemClock, cluster }),
  topRoute({ cluster }),
  ...apiRoutes(),
  ...consoleQueryRoutes,
  openApiRoute(),
];
