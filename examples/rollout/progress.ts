import { create } from '@bufbuild/protobuf';
import { timestampFromDate, timestampMs } from '@bufbuild/protobuf/wkt';
import { type RolloutStatus, RolloutStatusSchema } from './gen/deploy/v1/rollout_pb.js';
import type { Rollout } from './gen/deploy/v2/rollout_pb.js';

/** The status for a new canary. What a complete rollout has done stays, and an unfinished one is undone. */
export function firstStatus({ canary }: Rollout, last: RolloutStatus | undefined, splitter: string): RolloutStatus {
  const formerSplitter = last && last.phase !== 'Complete' ? last.formerSplitter : splitter;
  return create(RolloutStatusSchema, { phase: 'Waiting', canary, formerSplitter });
}

/** What a rollout should be doing now, given what it last reported. */
export function nextStatus(rollout: Rollout, status: RolloutStatus, isHealthy: boolean, now: Date): RolloutStatus {
  if (status.phase === 'Complete' || status.phase === 'RolledBack') return status;
  if (!isHealthy) return status.step === 0 ? status : { ...status, phase: 'RolledBack', weight: 0 };
  if (rollout.paused || now.getTime() < endOfStep(rollout, status)) return status;
  const step = rollout.steps[status.step];
  if (!step) return { ...status, phase: 'Complete' };
  return { ...status, phase: 'Progressing', step: status.step + 1, weight: step.weight, since: timestampFromDate(now) };
}

export function endOfStep({ steps }: Rollout, { step, since }: RolloutStatus): number {
  return since ? timestampMs(since) + 1000 * (steps[step - 1]?.pauseSeconds ?? 0) : 0;
}
