import t from 'tap';
import { atOnce } from '../../internal/lib/async/steps.js';
import { describeChange } from '../../internal/storage/change.js';
import { indexKeyOf } from '../../internal/storage/index-keys.js';
import { NONE } from '../../internal/storage/resource.js';
import { goesBack } from '../../internal/storage/rewind.js';
import { State } from '../../internal/storage/state.js';

/** Each step is one commit: "a" writes a, "-a" deletes it, and "a2" writes it with other data. */
function after(steps) {
  const state = State.empty();
  for (const step of steps.split(' ')) {
    const [index, id] = [
      state.index + 1,
      { type: 't.v1.T', partition: '', namespace: '', name: /[a-z]/.exec(step)[0], uid: 'u' },
    ];
    const resource = {
      id,
      version: index,
      modifyIndex: index,
      generation: step,
      metadata: NONE,
      labels: NONE,
      status: NONE,
      data: {},
    };
    const change = describeChange(
      indexKeyOf(id),
      state.get(indexKeyOf(id)),
      step[0] === '-' ? undefined : resource,
      () => undefined,
    );
    state.swap(change);
    atOnce(state.sealing({ index, changes: [change] }));
  }
  return state;
}

t.test('a state goes back if it lacks a write that was seen, however far it has been written since', async (t) => {
  for (const [seen, loaded, expected] of [
    ['a b', 'a b', false],
    ['a b', 'a b -a b c', false],
    ['a b -a', 'a b -a a', false],
    ['a b', 'a', true],
    ['a b', 'a c c c', true],
    ['a b a', 'a b c c c', true],
    ['a b -a', 'a b c c c', true],
    ['a a', 'a a2', true],
  ])
    t.equal(await goesBack(after(seen), after(loaded)), expected, `${seen}, and then ${loaded}`);
});
