import { readFileSync } from 'node:fs';
import { findCondition } from 'praetor';
import { FakeClock, startTestServer, waitFor } from 'praetor/testing';
import t from 'tap';
import { Backup, BackupRun, backups } from '../../examples/backups/backups.js';
import { inRepository } from '../support/repository.js';

t.test('the example schedules a run each period, and its runs go with their backup', async (t) => {
  const clock = new FakeClock(new Date('2030-01-01T00:10:00Z'));
  const { client, stop } = await startTestServer({ modules: [backups], clock });
  t.teardown(stop);
  const dues = async () => (await client.list(BackupRun)).map(({ data }) => data.due.slice(11, 16));
  await t.rejects(client.write(Backup, { name: 'nightly', data: {} }), { message: 'database is required' });
  await client.write(Backup, { name: 'nightly', data: { database: 'orders' } });
  await waitFor(async () => findCondition(await client.read(Backup, 'nightly'), 'ops/backup-scheduler', 'Scheduled'));
  clock.advance(60 * 60_000);
  await waitFor(async () => (await dues()).length === 2);
  t.strictSame(await dues(), ['00:00', '01:00']);
  await client.delete(Backup, 'nightly');
  await waitFor(async () => (await dues()).length === 0);
});

t.test('it is under 80 lines', async (t) => {
  const files = ['backups.ts', 'main.ts', 'proto/ops/v1/backup.proto'];
  const text = files.map((name) => readFileSync(inRepository('examples/backups', name))).join('');
  t.ok(text.split('\n').length < 80);
});
