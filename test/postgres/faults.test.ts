import t from 'tap';
import { oneRound } from '../faults/one-round.js';

t.test('a seeded run through every kind of fault finds no violation, with PostgreSQL', async (t) => {
  const report = await oneRound(t, { isPostgres: true }, '--postgres');
  t.ok(report.lostReplies > 0);
  t.ok(report.heldRequests.append > 0);
});
