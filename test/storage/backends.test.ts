import t from 'tap';
import { backendSuite, replicatedLogSuite } from '../../sdk/testing.js';
import { MemoryLog, realTimeStore } from '../simulation/memory-log.js';
import { backendFactories } from '../support/backends.js';

for (const [backend, factory] of Object.entries(backendFactories)) {
  for (const { name, run } of backendSuite(factory)) t.test(`${backend}: ${name}`, (t) => t.resolves(run()));
}

t.test('the suite fails a backend that forgets', async (t) => {
  const forgetful = async () => async () => (await backendFactories.memory())();
  const outcomes = await Promise.allSettled(backendSuite(forgetful).map(({ run }) => run()));
  t.ok(outcomes.filter(({ status }) => status === 'rejected').length >= 4);
});

const onMemory = (guards) => async () => {
  const store = realTimeStore(guards);
  return () => new MemoryLog(store);
};
const failuresOf = async (cases) => {
  const outcomes = await Promise.allSettled(cases.map(({ run }) => run()));
  return outcomes.flatMap(({ reason }, position) => (reason ? `${cases[position].name}: ${reason.message}` : []));
};

t.test('a log in memory passes the suite for logs', async (t) => {
  t.strictSame(await failuresOf(replicatedLogSuite(onMemory())), []);
});

t.test('that suite fails a log that lacks a guard', async (t) => {
  const guardCases = (guards) => replicatedLogSuite(onMemory(guards)).slice(0, 3);
  t.match(await failuresOf(guardCases({ head: false })), [/^a new term fences/]);
  t.match(await failuresOf(guardCases({ checkpoint: false })), [/^a checkpoint that arrives after/]);
});

t.test('it also fails a log that gives old entries under the present term', async (t) => {
  const careless = async () => {
    const store = realTimeStore();
    const log = new MemoryLog(store);
    async function* follow(...all) {
      for await (const update of MemoryLog.prototype.follow.apply(log, all))
        yield { ...update, head: { ...update.head, term: store.head.term } };
    }
    return () => Object.assign(log, { follow });
  };
  t.match(await failuresOf(replicatedLogSuite(careless).slice(0, 5)), [/^follow gives each entry with the term/]);
});

t.test('the suite for several servers fails a backend that allows two leaders', async (t) => {
  const cases = backendSuite(backendFactories.memory, { multiServer: true });
  t.match(await failuresOf(cases.filter(({ name }) => name.includes('no two commit'))), [/3 servers led at once/]);
});
