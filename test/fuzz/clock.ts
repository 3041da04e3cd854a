// Jumps of the wall clock. Timers go on counting the time that passes, as the system's do.
import t from 'tap';
import { FakeClock } from '../../internal/lib/time/fake-clock.js';
import { KvEntry } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { createSession, must, register } from '../support/discovery.js';
import { serverFor } from '../support/server.js';
import { assertNoErrors } from './harness.js';

const HOUR = 3600e3;

/** Returns a function that sets every `Date` of this process off by so much, until the test ends. */
function wallClock(t) {
  const TrueDate = Date;
  let offset = 0;
  const now = () => TrueDate.now() + offset;
  globalThis.Date = new Proxy(TrueDate, {
    construct: (_, given) => new TrueDate(...(given.length > 0 ? given : [now()])),
    get: (_, name) => (name === 'now' ? now : TrueDate[name]),
  });
  t.teardown(() => {
    globalThis.Date = TrueDate;
  });
  return (ms) => {
    offset = ms;
  };
}

for (const hours of [5, -5]) {
  t.test(`a jump of ${hours} hours`, async (t) => {
    const jump = wallClock(t);
    const [timers, start] = [new FakeClock(new Date(0)), Date.now()];
    let [offset, armed] = [0, 0];
    const clock = {
      now: () => new Date(start + timers.now().getTime() + offset),
      after: (ms, callback) => ++armed && timers.after(ms, callback),
    };
    const server = await serverFor(t, { clock });
    const { http, client } = server;
    await register(http, 'one');
    const session = (more) => createSession(http, { Node: 'one', Checks: [], ...more });
    const [brief, holder, heir] = [await session({ TTL: '10s' }), await session({ LockDelay: '15s' }), await session()];
    await must(http.put(`/v1/kv/lock?acquire=${holder}`));
    await must(http.put(`/v1/session/destroy/${holder}`));
    const first = await client.write(KvEntry, { name: 'first', data: {} });
    const began = performance.now();
    const parked = http.get(`/v1/kv/first?index=${first.version}&wait=300ms`);
    await must(http.put(`/v1/session/renew/${brief}`));

    offset = hours * HOUR;
    jump(offset);
    armed = 0;
    const second = await client.write(KvEntry, { name: 'second', data: {} });
    t.ok(second.version > first.version && second.id.uid > first.id.uid, 'indexes and ULIDs stay in order');
    t.equal((await parked).index, first.version);
    t.ok(performance.now() - began >= 295, 'a blocking query keeps its wait');

    const lives = async () => (await http.get(`/v1/session/info/${brief}`)).json.length > 0;
    timers.advance(19_000);
    t.ok((await lives()) && (await lives()), 'a session does not end early');
    timers.advance(2000);
    t.ok(await waitFor(async () => !(await lives())), 'and does not live on');
    timers.advance(61_000);
    t.ok(await waitFor(async () => (await http.put(`/v1/kv/lock?acquire=${heir}`)).json), 'a lock delay ends');
    t.ok(armed < 50, 'nothing spins', { armed });
    t.doesNotThrow(() => assertNoErrors(server));
  });
}
