import t from 'tap';
import { Listeners, until } from '../../internal/lib/async/listeners.js';
import { Tracker } from '../../internal/lib/async/tracker.js';
import { waitFor } from '../../sdk/testing.js';

t.test('a function is run again as its values change, and follows only those that it uses', async (t) => {
  const [values, changes, followed, seen] = [{ which: 'a', a: 1, b: 2 }, new Listeners(), new Set(), []];
  const poll = (key) => async (mark, signal) => {
    followed.add(key);
    signal.addEventListener('abort', () => followed.delete(key));
    await until(() => String(values[key]) !== mark, changes.subscribe, signal);
    if (values[key] === undefined) throw new Error('away');
    return { value: values[key], mark: String(values[key]) };
  };
  const set = (key, value) => changes.tell(Object.assign(values, { [key]: value }));
  const need = (key) => tracker.need(key, poll(key));
  const [lifetime, failures] = [new AbortController(), []];
  const tracker = new Tracker(
    () => seen.push(need(need('which'))),
    { retrying: (_, key) => failures.push(key), failed: t.fail },
    lifetime.signal,
  );
  tracker.runSoon();
  await waitFor(() => seen.at(-1) === 1);
  set('which', 'b');
  await waitFor(() => seen.at(-1) === 2);
  t.strictSame([...followed], ['which', 'b']);
  set('b', undefined);
  await waitFor(() => failures.length > 1);
  t.equal(seen.at(-1), 2, 'the last value outlasts an outage');
  set('b', 3);
  await waitFor(() => seen.at(-1) === 3);
  lifetime.abort();
  t.equal(followed.size, 0);
});
