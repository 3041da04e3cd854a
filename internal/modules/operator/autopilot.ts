import { setTimeout as sleep } from 'node:timers/promises';
import { AutopilotSchema, type Autopilot as Settings } from '../../../gen/praetor/operator/v1/operator_pb.js';
import { defineRunnable, defineType, type Runnable } from '../../../sdk/authoring.js';
import { failureLogger } from '../../lib/async/repeat.js';
import type { Consensus } from './consensus.js';

export const NAME = 'configuration';
const ROUND_MS = 500;

/** The autopilot's settings, once an operator has set them. Until then each server's own configuration holds. */
export const Autopilot = defineType({
  group: 'operator',
  version: 'v1',
  kind: 'Autopilot',
  schema: AutopilotSchema,
  scope: 'cluster',
  allowsFinalizers: false,
  validateName(name) {
    if (name !== NAME) throw new Error(`there is only one, named "${NAME}"`);
  },
  validate({ lastContactThresholdMs, serverStabilizationTimeMs }) {
    if (![lastContactThresholdMs, serverStabilizationTimeMs].every((ms) => ms >= 0 && Number.isFinite(ms)))
      throw new Error('a duration cannot be negative');
  },
  authorize: ({ access }, authorizer) => authorizer.allows({ kind: 'operator', namespace: '', name: '', access }),
});

export function autopilotLoop(consensus: Consensus, defaults: Settings): Runnable {
  return defineRunnable({
    name: 'operator/autopilot',
    async run({ client, log, signal }) {
      const logFailure = failureLogger(log, 'warn', 'a round of the autopilot failed');
      for (let isNewTerm = true; !signal.aborted; isNewTerm = false) {
        const runAutopilot = async (): Promise<void> =>
          consensus.runAutopilot((await client.read(Autopilot, NAME))?.data ?? defaults, isNewTerm);
        await runAutopilot().catch((error: unknown) => signal.aborted || logFailure(error));
        await sleep(ROUND_MS, undefined, { signal }).catch(() => {});
      }
    },
  });
}
