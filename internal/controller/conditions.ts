import { type Condition, Condition_State } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import type { ConditionInput } from '../resource/contracts.js';
import type { Resource } from '../storage/resource.js';

/** Builds a condition whose state is true, false or, given undefined, unknown. */
export function condition(type: string, holds: boolean | undefined, reason = '', message = ''): ConditionInput {
  const known = holds ? Condition_State.TRUE : Condition_State.FALSE;
  return { type, state: holds === undefined ? Condition_State.UNKNOWN : known, reason, message };
}

/** The condition that a controller has reported for the resource's current generation, if any. */
export function findCondition(resource: Resource, controller: string, type: string): Condition | undefined {
  const status = resource.status[controller];
  if (status?.observedGeneration !== resource.generation) return undefined;
  return status.conditions.find((each) => each.type === type);
}
