// SEED=N runs that one schedule, and prints its history.
import t from 'tap';
import { sized } from '../support/size.js';
import { simulate } from './simulation.js';

const SCHEDULES = sized(100, 2000);
const seeds = process.env.SEED ? [process.env.SEED] : Array.from({ length: SCHEDULES }, (_, seed) => seed);

t.test('no schedule of delays, losses, repeats, crashes and pauses leads to a violation', async (t) => {
  const start = performance.now();
  const totals = {};
  const failures = [];
  for (const seed of seeds) {
    const { operations, violations, counts } = await simulate(seed);
    if (process.env.SEED) for (const operation of operations) t.comment(JSON.stringify(operation));
    if (violations.length > 0 && failures.push({ rerunWith: `SEED=${seed}`, first: violations[0] }) === 3) break;
    for (const { outcome = 'reads' } of operations) counts[outcome] = (counts[outcome] ?? 0) + 1;
    for (const [what, count] of Object.entries(counts)) totals[what] = (totals[what] ?? 0) + count;
  }
  t.strictSame(failures, []);
  t.comment(
    `${seeds.length} schedules in ${Math.round((performance.now() - start) / 1000)} s: ${JSON.stringify(totals)}`,
  );
  const expected = 'delayed dropped repeated crashes pauses cuts transfers terms reads done refused unknown'.split(' ');
  if (!process.env.SEED) for (const what of expected) t.ok(totals[what] > SCHEDULES / 4, `there were ${what}`);
});

t.test('a seed gives the same history each time', async (t) => {
  for (const seed of [1, 2, 3]) t.strictSame(await simulate(seed), await simulate(seed));
});

for (const [guard, without] of [
  ['checkpoint', 'the guard against late checkpoints'],
  ['head', 'fencing'],
]) {
  t.test(`without ${without}, the simulation fails`, async (t) => {
    let [seed, violations] = [0, []];
    while (violations.length === 0 && seed < 500) ({ violations } = await simulate(seed++, { [guard]: false }));
    t.ok(violations.length > 0);
    t.comment(`without ${without}, seed ${seed - 1} fails: ${violations[0]?.[0]}`);
  });
}
