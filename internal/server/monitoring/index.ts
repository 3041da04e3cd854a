import type { Route } from '../../gateway/route.js';
import { migrationCheck } from '../migration/watchdog.js';
import type { MonitoredServer } from './dependencies.js';
import { doctorRoute } from './doctor-route.js';
import { moduleChecks } from './module-checks.js';
import { raftChecks } from './raft-checks.js';
import { addStateGauges } from './state-gauges.js';
import { storageChecks } from './storage-checks.js';
import { storeChecks } from './store-checks.js';
import { topRoute } from './top-route.js';

/** Adds a server's gauges and checks. Its backend must be open. */
export function monitorServer(server: MonitoredServer): { routes: Route[]; noteSnapshot(): void } {
  addStateGauges(server);
  server.monitoring.problems.add(
    ...raftChecks(server),
    ...storageChecks(server),
    ...moduleChecks(server),
    migrationCheck(server.platform),
  );
  const { value: cluster } = server.cluster;
  if (cluster && !cluster.etcdMember) server.monitoring.problems.add(...storeChecks(server, cluster));
  let savedAt = 0;
  return {
    routes: [doctorRoute(server, () => savedAt), topRoute(server)],
    noteSnapshot() {
      savedAt = server.clock.now().getTime();
    },
  };
}
