import t from 'tap';
import { check } from './checker.js';
import { checkLocks } from './locks.js';

const [X, Y] = ['shared/x', 'shared/y'];
const entry = (value, index) => ({ value, index });

/** A correct history, with its parts by name, for a fault to be planted in. */
function sound() {
  const change = (id, start, end, outcome, writes, conditions = {}) => ({
    id,
    start,
    end,
    outcome,
    conditions,
    writes: { ...writes, [`once/${id}`]: id },
  });
  const parts = {
    a: { ...change('a', 0, 10, 'done', { [X]: 'a', [Y]: 'a' }), index: 2 },
    b: change('b', 20, 50, 'done', { [X]: 'b', [Y]: null }, { [X]: 2 }),
    loser: change('loser', 25, 45, 'refused', { [X]: 'loser' }, { [X]: 2 }),
    late: change('late', 52, 54, 'unknown', { [X]: 'late' }),
    never: change('never', 52, 54, 'unknown', { [X]: 'never' }),
    early: { start: 21, end: 24, seen: { [X]: entry('a', 2), [Y]: entry('a', 2) } },
    during: { start: 30, end: 35, seen: { [X]: entry('b', 5), [Y]: null } },
    next: { start: 36, end: 40, seen: { [X]: entry('b', 5) } },
    after: { start: 60, end: 70, seen: { [X]: entry('b', 5) } },
    weak: { start: 80, end: 90, weak: true, seen: { [X]: entry('a', 2), [Y]: entry('a', 2) } },
  };
  const final = () => ({
    [X]: entry('late', 6),
    'once/a': entry('a', 2),
    'once/b': entry('b', 5),
    'once/late': entry('late', 6),
  });
  const watch = {
    snapshot: { index: 3, state: { [X]: entry('a', 2), [Y]: entry('a', 2) } },
    steps: [
      { index: 5, changes: { [X]: 'b', [Y]: null } },
      { index: 6, changes: { [X]: 'late' } },
    ],
  };
  return { ...parts, watch, operations: Object.values(parts), watches: [watch], finals: [final(), final()] };
}

t.test('a correct history passes, with a change that took effect long after its client gave up', async (t) => {
  t.strictSame(check(sound()), []);
  const history = sound();
  Object.assign(history.watch, { abandoned: true, steps: history.watch.steps.slice(0, 1) });
  t.strictSame(check(history), []);
});

const planted = [
  ['a stale read', 'a read is not linearizable', (h) => Object.assign(h.after, { seen: h.early.seen })],
  [
    'a read that goes back behind another',
    'a read is not linearizable',
    (h) => Object.assign(h.next, { seen: h.early.seen }),
  ],
  ['half a transaction', 'a read is not linearizable', (h) => Object.assign(h.during.seen, { [Y]: entry('a', 2) })],
  [
    'a read of what was never committed',
    'a read is not linearizable',
    (h) => Object.assign(h.after.seen, { [X]: entry('never', 6) }),
  ],
  ['half a transaction in a stale read', 'a weak read saw', (h) => Object.assign(h.weak.seen, { [Y]: null })],
  [
    'a read from the future',
    'a change is ordered before',
    (h) => Object.assign(h.next.seen, { [X]: entry('late', 6) }),
  ],
  ['writes out of order', 'a change is ordered before', (h) => Object.assign(h.a, { start: 55, end: 56 })],
  ['a lost write', 'an acknowledged change is lost', (h) => Object.assign(h.never, { outcome: 'done' })],
  ['a refusal that was applied', 'a refused change took effect', (h) => Object.assign(h.b, { outcome: 'refused' })],
  ['a refusal without cause', 'a refusal is not linearizable', (h) => Object.assign(h.loser, { conditions: {} })],
  ['two winners of one compare', 'against its condition', (h) => Object.assign(h.late, { conditions: { [X]: 2 } })],
  ['a wrong index in an answer', 'not at the index', (h) => Object.assign(h.a, { index: 3 })],
  ['two leaders at one index', 'share an index', (h) => Object.assign(h.finals[0]['once/late'], { index: 5 })],
  ['an invented write', 'nobody wrote this', (h) => Object.assign(h.finals[0], { 'once/z': entry('z', 9) })],
  ['a write applied twice', 'the final state is wrong', (h) => Object.assign(h.finals[0], { [X]: entry('b', 7) })],
  ['a server that diverged', 'the final state is wrong', (h) => delete h.finals[1]['once/b']],
  ['a gap in a watch', 'a watch has a gap', (h) => h.watch.steps.shift()],
  ['a repeat in a watch', 'a watch has a gap', (h) => h.watch.steps.unshift(h.watch.steps[0])],
  ['a watch out of order', 'a watch has a gap', (h) => h.watch.steps.reverse()],
  ['a watch that hangs', 'a watch stopped short', (h) => h.watch.steps.pop()],
  ['a snapshot of another index', "a watch's snapshot is wrong", (h) => Object.assign(h.watch.snapshot, { index: 5 })],
];

for (const [fault, kind, plant] of planted) {
  t.test(`it finds ${fault}`, async (t) => {
    const history = sound();
    plant(history);
    t.match(
      check(history)
        .map(([found]) => found)
        .join(),
      kind,
    );
  });
}

t.test('two holders of a lock are found', async (t) => {
  const first = { lockIndex: 1, from: 0, until: 10 };
  const kinds = (second) => checkLocks([second, first]).map(([kind]) => kind);
  t.strictSame(kinds({ lockIndex: 3, from: 11, until: 12 }), []);
  t.strictSame(kinds({ lockIndex: 2, from: 9, until: 12 }), ['a lock had two holders']);
  t.strictSame(kinds({ lockIndex: 1, from: 11, until: 12 }), ['two sessions got one LockIndex']);
});
