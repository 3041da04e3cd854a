import { mkdir, readdir, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { timestampFromDate, timestampMs } from '@bufbuild/protobuf/wkt';
import { SnapshotRunSchema } from '../../../gen/praetor/core/v1/snapshot_run_pb.js';
import {
  type ControllerContext,
  defineController,
  defineModule,
  defineType,
  type Module,
  requeueAt,
  type View,
} from '../../../sdk/authoring.js';

const LAST = 'last';
/** They sort by time. */
const FILE = /^praetor-\d{8}T\d{6}\.\d{3}Z\.snap$/;
const LEFTOVER = /^praetor-.*\.snap\.\d+\.unverified$/;

export interface SnapshotSchedule {
  readonly intervalMs: number;
  readonly retain: number;
  readonly directory: string;
}

const SnapshotRun = defineType({
  group: 'core',
  version: 'v1',
  kind: 'SnapshotRun',
  schema: SnapshotRunSchema,
  scope: 'cluster',
  allowsFinalizers: false,
  authorizeFirst: true,
  validate(_, { caller }) {
    if (!caller.system) throw new Error('only the server writes this: delete it to have a snapshot taken now');
  },
  authorize: ({ access }, authorizer) => authorizer.allows({ kind: 'operator', namespace: '', name: '', access }),
});

/** When the last scheduled snapshot was taken, in milliseconds since 1970. 0 if none was. */
export function lastScheduledSnapshot(view: View): number {
  const time = view.system.get(SnapshotRun, LAST)?.data.time;
  return time ? timestampMs(time) : 0;
}

/** Has the leader take snapshots. The time of the last is stored, so that a new leader keeps the schedule. `save` resolves to the index. */
export function snapshotScheduleModule(
  schedule: SnapshotSchedule | undefined,
  node: string,
  save: (path: string) => Promise<number>,
): Module {
  if (!schedule) return defineModule({ types: [SnapshotRun] });
  const { intervalMs, retain, directory } = schedule;
  const take = async ({ client, clock, log }: ControllerContext): Promise<void> => {
    const now = clock.now();
    const path = resolve(directory, `praetor-${now.toISOString().replace(/[-:]/g, '')}.snap`);
    await mkdir(directory, { recursive: true, mode: 0o700 });
    const index = await save(path);
    log.info({ path, index }, 'a snapshot was taken');
    // Old snapshots are deleted only after a new one is saved, so that failures never remove good ones.
    const names = (await readdir(directory)).sort().filter((name) => resolve(directory, name) !== path);
    const outdated = names
      .filter((name) => FILE.test(name))
      .reverse()
      .slice(retain - 1);
    for (const name of [...outdated, ...names.filter((each) => LEFTOVER.test(each))])
      await rm(join(directory, name), { force: true });
    await client.write(SnapshotRun, {
      name: LAST,
      data: { time: timestampFromDate(now), node, path, index: BigInt(index) },
    });
  };
  const controller = defineController({
    name: 'core/snapshots',
    for: SnapshotRun,
    timeoutMs: 3_600_000,
    start: ({ enqueue }) => enqueue(LAST),
    reconcileAbsent: take,
    reconcile(context) {
      const { time } = context.resource.data;
      const [last, now] = [time ? timestampMs(time) : 0, context.clock.now().getTime()];
      // A time that is well ahead came from a wrong clock, and must not put off all snapshots.
      return Math.abs(now - last) < intervalMs ? requeueAt(new Date(last + intervalMs)) : take(context);
    },
  });
  return defineModule({ types: [SnapshotRun], controllers: [controller] });
}
