import { conversionFrom, defineType } from 'praetor';
import { RolloutStatusSchema, RolloutSchema as V1 } from './gen/deploy/v1/rollout_pb.js';
import { RolloutSchema as V2 } from './gen/deploy/v2/rollout_pb.js';

const kind = { group: 'deploy', kind: 'Rollout', scope: 'namespace', status: RolloutStatusSchema } as const;

export const RolloutV1 = defineType({ ...kind, version: 'v1', schema: V1 });

/** The compiler cannot see the index that the .proto file declares, so it is named here. */
export const Rollout = defineType<typeof V2, 'canary', typeof RolloutStatusSchema>({
  ...kind,
  version: 'v2',
  schema: V2,
  conversion: conversionFrom(RolloutV1),
});
