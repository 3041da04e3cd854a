import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { StatusSchema } from '../../../gen/praetor/replication/v1/replication_pb.js';
import { defineCommand, defineModule, type Module } from '../../../sdk/authoring.js';
import { applyCopies } from './apply.js';
import { removalsOf } from './removals.js';
import { asReplica, type Primary, Progress, primaryDatacenter, type Replicated } from './replicated.js';
import { Replicator } from './replicator.js';
import { sourceOf } from './source.js';

export {
  hasCopied,
  isReplica,
  type Primary,
  type PrimaryDatacenter,
  primaryDatacenter,
  type Replicated,
  serversOnly,
  type Wait,
} from './replicated.js';

/** A command, since the status is in the leader's memory. A primary datacenter has none. */
export const replicationStatus = defineCommand({
  name: 'replication.status',
  input: EmptySchema,
  output: StatusSchema,
  run: () => ({}),
});

/**
 * The modules, with these types of theirs offered to other datacenters or, given a primary one, copied from there.
 * Each type comes after those that it refers to.
 */
export function withReplication(
  modules: readonly Module[],
  all: readonly Replicated[],
  primary: Primary | undefined,
): Module[] {
  const source = sourceOf(all, primary === undefined);
  const queries = [source.manifest, source.index, source.fetch];
  const removals = removalsOf(all.filter(({ holdsData }) => holdsData).map(({ type }) => type));
  if (!primary) return [...modules, removals, defineModule({ queries, commands: [replicationStatus] })];
  const replicator = new Replicator(all, primary, source);
  const guarded = modules.map((module) => ({
    ...module,
    types: module.types?.map((type) => {
      const replicated = all.find((each) => each.type.id === type.id);
      return replicated ? asReplica(type, replicated, primary.name) : type;
    }),
  }));
  const own = defineModule({
    types: [Progress],
    queries,
    commands: [applyCopies, { ...replicationStatus, run: () => structuredClone(replicator.status) }],
    extensions: [
      primaryDatacenter.add({
        name: primary.name,
        awaitReplication: (system) => replicator.catchUp(() => system.run(replicationStatus, {})).catch(() => {}),
      }),
    ],
    runnables: [{ name: 'replication/replicator', run: replicator.run }],
  });
  return [...guarded, own];
}
