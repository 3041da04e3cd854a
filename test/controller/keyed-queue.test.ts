import { startQueue } from 'praetor';
import { FakeClock, waitFor } from 'praetor/testing';
import t from 'tap';

t.test('a queue merges duplicates, retries a failure, and stops with its context', async (t) => {
  const [calls, clock, lifetime] = [[], new FakeClock(), new AbortController()];
  const enqueue = startQueue(
    { clock, log: { warn() {} }, signal: lifetime.signal },
    {
      reconcile(key) {
        if (calls.push(key) === 1) throw new Error('not yet');
      },
    },
  );
  for (const key of ['a', 'b', 'a']) enqueue(key);
  await waitFor(() => calls.length === 2);
  await waitFor(async () => void (await clock.advance(100)) || calls.length === 3);
  lifetime.abort();
  enqueue('c');
  await new Promise(setImmediate);
  t.same(calls, ['a', 'b', 'a']);
});
