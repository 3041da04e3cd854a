import t from 'tap';
import { systemClock } from '../../internal/lib/time/clock.js';
import { parseDuration } from '../../internal/lib/time/duration.js';
import { FakeClock } from '../../sdk/testing.js';

t.test("durations are read in Go's notation", async (t) => {
  t.strictSame(
    ['0', '1m30s', '1.5h', '.5s', '-2ms', '1500us', '+1s'].map(parseDuration),
    [0, 90_000, 5_400_000, 500, -2, 1.5, 1000],
  );
  for (const text of ['', '5', '1d', 's', '1s ', '1 s', '-', '1e3s', '9999999h'])
    t.throws(() => parseDuration(text), { code: 'invalid_argument' });
});

t.test('a timer of over 24.8 days fires on time, and not at once', async (t) => {
  const day = 86_400_000;
  let fired = 0;
  const timers = new FakeClock();
  // As in Node.js, a delay that does not fit in 31 bits becomes 1 ms.
  const { restore } = t.capture(globalThis, 'setTimeout', (callback, ms, ...args) =>
    timers.after(ms < 2 ** 31 ? ms : 1, () => callback(...args)),
  );
  systemClock.after(30 * day, () => fired++);
  timers.advance(30 * day - 1);
  const early = fired;
  timers.advance(1);
  restore();
  t.strictSame([early, fired], [0, 1]);
});

t.test('the fake clock fires timers in order, each at its own time', async (t) => {
  const clock = new FakeClock(new Date(0));
  const fired = [];
  for (const ms of [30, 10, 99]) clock.after(ms, () => fired.push(clock.now().getTime()));
  clock.after(20, () => fired.push('cancelled'))();
  clock.advance(50);
  t.strictSame([fired, clock.now().getTime()], [[10, 30], 50]);
});
