import t from 'tap';
import { State } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { distance } from '../../internal/lib/net/vivaldi.js';
import { sized } from '../support/size.js';
import { Simulation } from './simulation.js';

const [ALIVE, FAILED, LEFT] = [State.ALIVE, State.FAILED, State.LEFT].map(String);
const converged = (simulation, count) => () =>
  simulation.pools.length === count &&
  simulation.pools.every((pool) => pool.members().filter(({ claim }) => claim.state <= State.SUSPECT).length === count);

async function poolOf(count, seed, loss = 0) {
  const simulation = new Simulation(seed, loss);
  simulation.populate(count);
  await simulation.until(converged(simulation, count), 120);
  return simulation;
}

const MANY = sized(100, 500);

t.test(`${MANY} members with 5% loss converge, declare no live member dead, and all notice a dead one`, async (t) => {
  const simulation = new Simulation(process.env.SEED ?? 1, 0.05);
  simulation.populate(MANY, 20_000);
  t.comment(`converged after ${await simulation.until(converged(simulation, MANY), 600)} s`);
  await simulation.run(120_000);
  t.strictSame(simulation.verdicts, []);
  const victim = simulation.pools[MANY / 2];
  simulation.down.add(victim.self.host);
  t.comment(`all noticed after ${await simulation.until(() => simulation.opinionsOf(victim) === FAILED, 90)} s`);
  t.strictSame(new Set(simulation.verdicts.map(([, who]) => who)), new Set([victim.self.name]));
});

t.test('the same seed gives the same run', async (t) => {
  const run = async (seed) => (await poolOf(20, seed, 0.05)).pools.map((pool) => pool.coordinates.own.vector).join();
  t.equal(await run(7), await run(7));
});

t.test('a broken link, or a network without UDP, kills nobody', async (t) => {
  const simulation = await poolOf(5, 1);
  const [a, b, c] = simulation.pools.map(({ self }) => self.host);
  simulation.reaches = (from, to, byTcp) =>
    ![from, to].every((host) => host === a || host === b) && (byTcp || ![from, to].includes(c));
  await simulation.run(300_000);
  t.strictSame(simulation.verdicts, []);
});

t.test('a suspect that is only slow refutes the suspicion', async (t) => {
  const simulation = await poolOf(10, 2);
  const slow = simulation.pools[3];
  const { incarnation } = slow.self;
  simulation.down.add(slow.self.host);
  await simulation.until(() => simulation.opinionsOf(slow).includes(String(State.SUSPECT)), 20);
  simulation.down.clear();
  await simulation.run(60_000);
  t.strictSame(
    [simulation.opinionsOf(slow), simulation.verdicts, slow.self.incarnation > incarnation],
    [ALIVE, [], true],
  );
});

t.test('a partition heals by itself, without one side condemning its own', async (t) => {
  const simulation = await poolOf(20, 3);
  const side = new Set(simulation.pools.slice(0, 8).flatMap(({ self }) => [self.host, self.name]));
  simulation.reaches = (from, to) => side.has(from) === side.has(to);
  await simulation.run(120_000);
  t.equal(simulation.pools[0].members().filter(({ claim }) => claim.state === State.FAILED).length, 12);
  simulation.reaches = () => true;
  await simulation.until(converged(simulation, 20), 90);
  await simulation.run(60_000);
  t.strictSame(
    simulation.verdicts.filter(([by, who]) => side.has(by) === side.has(who)),
    [],
  );
});

t.test('leaving, being forced to, being forgotten, and coming back', async (t) => {
  const simulation = await poolOf(8, 4);
  const [operator, leaver, dead, live, forgotten] = simulation.pools;
  const left = leaver.leave().then(() => simulation.down.add(leaver.self.host));
  await simulation.run(1000);
  await left;
  for (const { self } of [dead, forgotten]) simulation.down.add(self.host);
  await simulation.run(60_000);
  for (const { self } of [dead, live]) operator.forceLeave(self.name, false);
  await simulation.run(60_000);
  t.strictSame(
    [leaver, dead, live, forgotten].map((pool) => simulation.opinionsOf(pool)),
    [LEFT, LEFT, ALIVE, FAILED],
  );
  await simulation.run(3600e3);
  t.equal(simulation.opinionsOf(forgotten), '');

  const returned = simulation.add(dead.self.name, { id: 'a new disk' });
  void returned.join(operator.self);
  await simulation.run(5000);
  t.equal(simulation.opinionsOf(returned), ALIVE);
});

t.test('a name or an ID that is in use, and another pool, are refused', async (t) => {
  const simulation = await poolOf(3, 5);
  const [member] = simulation.pools;
  const joiners = [
    simulation.add('m1', { id: 'other' }),
    simulation.add('twin', { id: 'm1' }),
    simulation.add('far', { pool: 'lan:dc2' }),
  ];
  const outcomes = Promise.all(joiners.map((pool) => pool.join(member.self).catch(({ message }) => message)));
  await simulation.run(10_000);
  t.match(await outcomes, ['is in use at another address', 'has the same node ID', 'cannot be joined']);
  t.equal(member.members().length, 3);
});

t.test('a query reaches everyone through loss, and relays carry an answer round a one-way cut', async (t) => {
  const simulation = await poolOf(12, 6, 0.1);
  const [asker, mute] = simulation.pools;
  let evaluations = 0;
  for (const pool of simulation.pools) pool.queries.handlers.set('q', async () => Buffer.of(evaluations++));
  simulation.reaches = (from, to) => from !== mute.self.host || to !== asker.self.host;
  const silent = async (relayFactor) => {
    const answers = asker.queries.ask('q', Buffer.of(), { relayFactor, isChange: false });
    for (let step = 0; step < 600; step++) await simulation.run(10);
    return (await answers).filter(({ error }) => error).map(({ answerer }) => answerer);
  };
  t.strictSame([await silent(0), await silent(3), evaluations], [[mute.self.name], [], 24]);
});

t.test('a change that arrives after a later one of the same asker is ignored', async (t) => {
  const simulation = await poolOf(2, 8);
  const [asker, member] = simulation.pools;
  const applied = [];
  for (const pool of simulation.pools)
    pool.queries.handlers.set('q', async (payload) =>
      pool === member ? applied.push(String(payload)) && payload : payload,
    );
  const receive = member.receive.bind(member);
  const delayed = [];
  member.receive = (packet, from) =>
    String(packet.body.value?.payload) === 'old' ? delayed.push(() => receive(packet, from)) : receive(packet, from);
  for (const text of ['old', 'new']) {
    const answers = asker.queries.ask('q', Buffer.from(text), { relayFactor: 0, isChange: true });
    for (let step = 0; step < 600; step++) await simulation.run(10);
    await answers;
  }
  for (const deliver of delayed) deliver();
  await simulation.run(10);
  t.strictSame([delayed.length > 0, applied], [true, ['new']]);
});

t.test('coordinates come to predict round trips', async (t) => {
  const simulation = await poolOf(25, 7);
  const place = new Map(simulation.pools.map(({ self }, n) => [self.host, [(n % 5) * 10, Math.floor(n / 5) * 10]]));
  simulation.latency = (from, to) =>
    1 + Math.hypot(...place.get(from).map((value, axis) => value - place.get(to)[axis]));
  await simulation.run(1_000_000);
  const errors = simulation.pools.flatMap((a) =>
    simulation.pools
      .filter((b) => b !== a)
      .map((b) =>
        Math.abs(
          (1000 * distance(a.coordinates.own, b.coordinates.own)) / (2 * simulation.latency(a.self.host, b.self.host)) -
            1,
        ),
      ),
  );
  const mean = errors.reduce((sum, error) => sum + error) / errors.length;
  t.ok(mean < 0.05, `the mean error is ${(mean * 100).toFixed(1)}%`);
});
