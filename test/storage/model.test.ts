// Holds the store, its indexes and its watches against a model that is a list and a few loops.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { backendFactories } from '../support/backends.js';
import { openPlatform } from '../support/platform.js';
import { collect, testType } from '../support/server.js';
import { sized } from '../support/size.js';

const SEED = Number(process.env.SEED ?? 20_260_101);
const NAMES = ['a', 'a/b', 'a/c', 'ab', 'b c', '\uffff', '🙂', '__proto__'];
const NAMESPACES = ['default', 'default-2'];
const TAGS = ['x', 'xy', 'x\0y', ''];

const Item = testType('Item', { validateName() {}, indexes: { tag: ({ meta }) => Object.keys(meta) } });
const dataOf = ({ value, tags }) => ({ address: value, meta: Object.fromEntries(tags.map((tag) => [tag, ''])) });

const target = { name: fc.constantFrom(...NAMES), namespace: fc.constantFrom(...NAMESPACES) };
const operation = fc.oneof(
  {
    weight: 5,
    arbitrary: fc.record({
      kind: fc.constant('write'),
      ...target,
      value: fc.constantFrom('1', '2'),
      tags: fc.subarray(TAGS),
    }),
  },
  { weight: 3, arbitrary: fc.record({ kind: fc.constant('delete'), ...target }) },
  { weight: 1, arbitrary: fc.record({ kind: fc.constant('status'), ...target, value: fc.constantFrom('1', '2') }) },
);
const command = fc.record({
  operations: fc.array(operation, { minLength: 1, maxLength: 5 }),
  ending: fc.constantFrom('commit', 'commit', 'commit', 'commit', 'throw', 'roll back'),
});
// The commands of one step are submitted together, and so see each other's changes while those are in flight.
const step = fc.record({
  commands: fc.array(command, { minLength: 1, maxLength: 6 }),
  restart: fc.constantFrom(false, false, false, false, true),
});

const queries = [
  ...NAMESPACES.flatMap((namespace) => NAMES.map((name) => ({ namespace, name }))),
  ...[...NAMESPACES, '*'].flatMap((namespace) => [
    ...['', 'a', 'a/', '🙂'].map((prefix) => ({ namespace, prefix })),
    ...TAGS.map((value) => ({ namespace, prefix: '', match: { index: 'tag', value } })),
  ]),
];
const selects = (query, item) =>
  (query.namespace === '*' || query.namespace === item.namespace) &&
  (query.name === undefined ? item.name.startsWith(query.prefix) : item.name === query.name) &&
  (!query.match || item.tags.includes(query.match.value));
const bytes = ({ namespace, name }) => Buffer.from(`${namespace}\0${name}`);
const inOrder = (items) => items.toSorted((a, b) => Buffer.compare(bytes(a), bytes(b)));
const same = (a) => (b) => a.name === b.name && a.namespace === b.namespace;

class Model {
  index = 1;
  items = [];
  /** Every change, as { index, before, after }. */
  changes = [];

  run({ operations, ending }) {
    const index = this.index + 1;
    let items = this.items;
    const touched = [];
    for (const { kind, name, namespace, value, tags } of operations) {
      const isIt = same({ name, namespace });
      const old = items.find(isIt);
      let next;
      if (kind === 'status')
        next =
          !old || old.status === `${value}@${old.generation}`
            ? old
            : { ...old, version: index, status: `${value}@${old.generation}` };
      else if (
        kind === 'write' &&
        old?.value === value &&
        String(old.tags.map(encodeURI)) === String(tags.map(encodeURI)) &&
        old.tags.length === tags.length
      )
        next = old;
      else if (kind === 'write')
        next = {
          life: {},
          createIndex: index,
          status: '',
          ...old,
          name,
          namespace,
          value,
          tags,
          version: index,
          modifyIndex: index,
          generation: Math.random(),
        };
      if (next !== old && !touched.some(isIt)) touched.push({ name, namespace });
      items = [...items.filter((item) => !isIt(item)), ...(next ? [next] : [])];
    }
    const changes = touched
      .map((key) => ({ index, before: this.items.find(same(key)), after: items.find(same(key)) }))
      .filter(({ before, after }) => before !== after);
    if (ending !== 'commit' || changes.length === 0) return;
    Object.assign(this, { index, items });
    this.changes.push(...changes);
  }

  /** The last time that the data in a query's reach changed. Across namespaces, the reach is not cut by the prefix. */
  indexOf(given) {
    const query = given.namespace === '*' ? { ...given, prefix: '' } : given;
    const moved = ({ index, before, after }) =>
      after?.modifyIndex === index || !after ? [before, after].some((item) => item && selects(query, item)) : false;
    return this.changes.findLast(moved)?.index ?? 1;
  }

  eventsAfter(index, query) {
    return this.changes
      .filter((change) => change.index > index && selects(query, change.after ?? change.before))
      .flatMap(({ before, after }) => [
        ...(before && before.life !== after?.life ? [['delete', modelled(before)]] : []),
        ...(after ? [['upsert', modelled(after)]] : []),
      ]);
  }
}

const modelled = ({ namespace, name, value, tags, version, createIndex, modifyIndex, status }) => [
  namespace,
  name,
  value,
  tags.toSorted(),
  version,
  createIndex,
  modifyIndex,
  status.slice(0, 1),
];
const observed = ({ id, data, version, createIndex, modifyIndex, status }) => [
  id.namespace,
  id.name,
  data.address,
  Object.keys(data.meta).sort(),
  version,
  createIndex,
  modifyIndex,
  status.test?.conditions[0].reason ?? '',
];

function perform(tx, { operations, ending }) {
  for (const op of operations) {
    const stored = tx.get(Item, op);
    if (op.kind === 'write') tx.write(Item, { name: op.name, namespace: op.namespace, data: dataOf(op) });
    else if (op.kind === 'delete') tx.delete(Item, op);
    else if (stored) tx.writeStatus(stored, 'test', [{ type: 'Seen', reason: op.value }]);
  }
  if (ending === 'throw') throw new Error('on purpose');
  if (ending === 'roll back') tx.rollBack();
}

const ask = (system, query) =>
  system.query((view) => (query.name === undefined ? view.list(Item, query) : [view.get(Item, query) ?? []].flat()));

async function check(factory, steps) {
  const connect = await factory();
  const model = new Model();
  let system = await openPlatform(connect(), [Item]);
  let started = 1;
  try {
    for (const { commands, restart } of steps) {
      const before = { index: model.index, items: model.items };
      const stop = new AbortController();
      const watches = queries
        .filter((query) => query.name === undefined && !query.match)
        .map((query) => ({
          query,
          live: collect(system.client.watch(Item, { ...query, signal: stop.signal })),
        }));
      await new Promise(setImmediate);
      const woken = new Set();
      const parked = queries.map((query) => {
        const { index, spans } = ask(system, query);
        system.store.observe({ spans, changed: () => woken.add(query) });
        return { query, index };
      });

      const submitted = Promise.allSettled(commands.map((each) => system.run((tx) => perform(tx, each))));
      assert.equal(system.store.state.index, before.index, 'nothing shows before it is durable');
      const outcomes = (await submitted).map(({ reason }) => reason?.message);
      assert.deepEqual(
        outcomes,
        commands.map(({ ending }) => (ending === 'throw' ? 'on purpose' : undefined)),
      );
      for (const each of commands) model.run(each);

      const resumed = watches.map(({ query }) =>
        collect(system.client.watch(Item, { ...query, afterIndex: started, signal: stop.signal })),
      );
      // The history is searched in slices. One more turn shows any event too many.
      const isComplete = ({ query }, position) =>
        resumed[position].events.length >= model.eventsAfter(started, query).length;
      for (let turns = 0; turns < 1000 && !watches.every(isComplete); turns++) await new Promise(setImmediate);
      await new Promise(setImmediate);
      stop.abort();
      const seen = ({ events }) => events.map(({ kind, resource }) => (resource ? [kind, observed(resource)] : kind));
      for (const [position, { query, live }] of watches.entries()) {
        const snapshot = inOrder(before.items.filter((item) => selects(query, item))).map((item) => [
          'upsert',
          modelled(item),
        ]);
        assert.deepEqual(seen(live), [...snapshot, 'end-of-snapshot', ...model.eventsAfter(before.index, query)]);
        assert.deepEqual(seen(resumed[position]), model.eventsAfter(started, query));
      }
      for (const { query, index } of parked) {
        const reach = query.namespace === '*' ? { ...query, prefix: '' } : query;
        if (model.indexOf(query) > index) assert(woken.has(query), 'a change wakes its readers');
        if (model.eventsAfter(before.index, reach).length === 0 && !query.match)
          assert(!woken.has(query), 'and nobody else');
      }

      if (restart) {
        await system.close();
        system = await openPlatform(connect(), [Item]);
        started = model.index;
      }
      assert.equal(system.store.state.index, model.index);
      for (const query of queries) {
        const { value, index } = ask(system, query);
        assert.deepEqual(
          value.map(observed),
          inOrder(model.items.filter((item) => selects(query, item))).map(modelled),
        );
        assert.equal(index, model.indexOf(query), `the index of ${JSON.stringify(query)}`);
      }
    }
  } finally {
    await system.close();
  }
}

for (const [name, factory] of Object.entries(backendFactories)) {
  t.test(`${name}: reads, indexes, wake-ups and watches agree with the model (SEED=${SEED})`, (t) => {
    const property = fc.asyncProperty(fc.array(step, { minLength: 4, maxLength: 12 }), (steps) =>
      check(factory, steps),
    );
    return t.resolves(fc.assert(property, { seed: SEED, numRuns: sized(10, 40), includeErrorInReport: true }));
  });
}
