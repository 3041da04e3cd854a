import { condition, defineController, defineModule, defineType, requeueAt } from 'praetor';
import { BackupRunSchema, BackupSchema } from './gen/ops/v1/backup_pb.js';

export const Backup = defineType({
  group: 'ops',
  version: 'v1',
  kind: 'Backup',
  schema: BackupSchema,
  scope: 'namespace',
  mutate: (data) => ({ ...data, everyMinutes: data.everyMinutes || 60 }),
  validate({ database }, { key }) {
    if (database === '') throw new Error('database is required');
    if (key.name.length > 50) throw new Error('a name of over 50 characters leaves no room for the names of its runs');
  },
});

export const BackupRun = defineType({
  group: 'ops',
  version: 'v1',
  kind: 'BackupRun',
  schema: BackupRunSchema,
  scope: 'namespace',
});

/** Makes sure that each backup has a run for the present period. Deleting a backup deletes its runs. */
export const scheduler = defineController({
  name: 'ops/backup-scheduler',
  for: Backup,
  owns: [BackupRun],
  async reconcile({ resource: { id, data }, client, clock, setStatus }) {
    const period = data.everyMinutes * 60_000;
    const due = Math.floor(clock.now().getTime() / period) * period;
    const name = `${id.name}-${due / 60_000}`;
    const run = { database: data.database, due: new Date(due).toISOString() };
    await client.write(BackupRun, { name, namespace: id.namespace, owner: id, data: run });
    await setStatus(condition('Scheduled', true, 'RunCreated', `the latest run is ${name}`));
    return requeueAt(new Date(due + period));
  },
});

export const backups = defineModule({ types: [Backup, BackupRun], controllers: [scheduler] });
