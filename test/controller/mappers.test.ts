import t from 'tap';
import { watching } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { latch, serverFor, testType } from '../support/server.js';

const [Machine, Part] = [testType('Machine'), testType('Part')];

/** A part names its machine. The mapper hangs while `gate.opened` is pending. */
async function setUp(t) {
  const [mapped, seen, gate] = [[], new Map(), { opened: undefined }];
  const controller = {
    name: 'test',
    for: Machine,
    workers: 1,
    watches: [
      watching(Part, async ({ data }) => {
        mapped.push(data.address);
        await gate.opened;
        return [data.address];
      }),
    ],
    async reconcile({ resource: { id }, client }) {
      seen.set(id.name, (await client.list(Part)).filter(({ data }) => data.address === id.name).length);
    },
    reconcileAbsent() {},
  };
  const { client, http } = await serverFor(t, { modules: [{ types: [Machine, Part], controllers: [controller] }] });
  const waiting = async () =>
    (await http.get('/v1/operator/controllers')).json.find(({ Name }) => Name === 'test').Waiting;
  const assign = (name, address) => client.write(Part, { name, data: { address } });
  return { client, mapped, seen, gate, waiting, assign };
}

t.test('many writes to a watched resource queue one item, which the report counts', async (t) => {
  const { mapped, gate, waiting, assign } = await setUp(t);
  const { open } = Object.assign(gate, latch());
  await assign('first', 'holds-the-worker');
  await waitFor(() => mapped.length === 1);
  for (let n = 0; n < 1000; n++) await assign('busy', `m${n}`);
  await assign('other', 'x');
  await waitFor(async () => (await waiting()) === 2);
  open();
  await waitFor(() => mapped.includes('x'));
  t.strictSame(mapped, ['holds-the-worker', 'm0', 'm999', 'x']);
});

t.test('a resource that read a version which the mapper skipped is reconciled again', async (t) => {
  const { client, mapped, seen, gate, assign } = await setUp(t);
  const { open } = Object.assign(gate, latch());
  await assign('p', 'a');
  await waitFor(() => mapped.length === 1);
  await assign('p', 'b');
  await client.write(Machine, { name: 'b', data: {} });
  await waitFor(() => seen.get('b') === 1);
  await assign('p', 'c');
  open();
  await waitFor(() => seen.get('b') === 0);
  t.notOk(mapped.includes('b'));
});

t.test('if more was reconciled than can be remembered, a skipped version reconciles everything', async (t) => {
  const { client, mapped, seen, gate, assign } = await setUp(t);
  const { open } = Object.assign(gate, latch());
  await assign('part', 'first');
  await waitFor(() => mapped.length === 1);
  for (const address of ['second', 'last']) await assign('part', address);
  const names = [...Array.from({ length: 10_000 }, (_, n) => `m${n}`), 'last'];
  for (let start = 0; start < names.length; start += 1000)
    await client.transact((all) =>
      names.slice(start, start + 1000).map((name) => all.write(Machine, { name, data: {} })),
    );
  await waitFor(() => seen.get('last') === 1);
  await assign('part', 'elsewhere');
  open();
  await waitFor(() => seen.get('last') === 0);
  t.equal(seen.size, names.length);
});
