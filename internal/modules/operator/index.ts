import type { Autopilot as Settings } from '../../../gen/praetor/operator/v1/operator_pb.js';
import { defineModule, type Module } from '../../../sdk/authoring.js';
import { Autopilot, autopilotLoop } from './autopilot.js';
import { autopilotRoutes, updateAutopilot } from './autopilot-routes.js';
import type { Consensus } from './consensus.js';
import { healthRoutes } from './health-routes.js';
import { raftRoutes } from './raft-routes.js';

export { Autopilot } from './autopilot.js';
export type { Consensus } from './consensus.js';

/** The servers themselves: /v1/status, /v1/operator/raft and the autopilot. */
export function operatorModule(consensus: Consensus, defaults: Settings): Module {
  return defineModule({
    types: [Autopilot],
    commands: [updateAutopilot],
    runnables: [autopilotLoop(consensus, defaults)],
    routes: [...raftRoutes(consensus), ...healthRoutes(consensus), ...autopilotRoutes(defaults)],
  });
}
