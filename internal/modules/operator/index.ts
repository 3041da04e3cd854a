import type { Autopilot as Settings } from '../../../gen/praetor/operator/v1/operator_pb.js';
import { defineModule, type Module } from '../../../sdk/authoring.js';
import { Autopilot, autopilotLoop } from './autopilot.js';
import { autopilotRoutes, updateAutopilot } from './autopilot-routes.js';
import type { Consensus } from './consensus.js';
import { healthRoutes } from './health-routes.js';
import { raftRoutes } from './raft-routes.js';
import { countUsage, usageRoute } from './usage.js';

export { Autopilot } from './autopilot.js';
export type { Consensus } from './consensus.js';
export { healthSummary } from './health-routes.js';

/** The servers themselves: /v1/status, /v1/operator/raft, the autopilot, and the usage of the catalog. */
export function operatorModule(consensus: Consensus, defaults: Settings, datacenters: () => readonly string[]): Module {
  return defineModule({
    types: [Autopilot],
    commands: [updateAutopilot],
    queries: [countUsage],
    runnables: [autopilotLoop(consensus, defaults)],
    routes: [
      ...raftRoutes(consensus),
      ...healthRoutes(consensus),
      ...autopilotRoutes(defaults),
      usageRoute(datacenters),
    ],
  });
}
