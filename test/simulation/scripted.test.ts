// Faults of a log that the random schedules do not produce, each as a script on the simulation's clock.
import t from 'tap';
import { seeded } from '../support/random.js';
import { MemoryStore } from './memory-log.js';
import { SimulatedNetwork } from './network.js';
import { Scheduler } from './scheduler.js';
import { SimulatedServer } from './server.js';

/** The script gets a leader and a follower, both of which hold k=1. */
function scripted(name, script) {
  t.test(name, async (t) => {
    const scheduler = new Scheduler();
    const store = new MemoryStore({ after: (ms, callback) => scheduler.after(undefined, ms, callback) });
    const network = new SimulatedNetwork(scheduler, seeded(name));
    let ids = 0;
    const world = { scheduler, store, network, servers: new Map(), randomId: () => `id-${++ids}-`, problems: [] };
    const until = async (holds) => {
      while (!(await holds())) await scheduler.sleep(10);
    };
    const start = (id) => world.servers.set(id, new SimulatedServer(id, world)).get(id);
    const run = async () => {
      const leader = start('a');
      await write(leader, '1');
      const follower = start('b');
      await read(follower);
      await script(t, { ...world, leader, follower, until });
    };
    await scheduler.run(run(), 60_000);
    t.strictSame(world.problems, []);
  });
}

const write = (server, k) => server.change({ conditions: {}, writes: { k } });
const read = async (server, consistency = 'consistent') => (await server.read('k', consistency)).k?.value;

/** Replaces a server's `follow`, and waits until the call in progress has timed out. */
async function replaceFollow(scheduler, { log }, follow) {
  const original = log.follow.bind(log);
  log.follow = (after, signal) => follow(() => original(after, signal), signal);
  await scheduler.sleep(1000);
}

async function* silence(signal) {
  await new Promise((resolve) => signal.addEventListener('abort', resolve));
  yield* [];
}

scripted('a consistent read waits for a new load once the store has gone back', async (t, world) => {
  const { scheduler, store, leader, follower } = world;
  await scheduler.sleep(1000);
  const backup = structuredClone({ head: store.head, checkpoint: store.checkpoint, rows: store.rows });
  await write(leader, '2');
  t.equal(await read(follower), '2');
  leader.isDead = true;
  const { read: load } = follower.log;
  follower.log.read = (use) => scheduler.sleep(100).then(() => load(use));
  Object.assign(store, backup, { entries: [] });
  t.equal(await read(follower), '1');
  t.match(world.problems.splice(0), ['has gone back in time'], 'which is logged as an error');
});

scripted('an entry that takes long to read is not taken for a stall', async (t, world) => {
  const { scheduler, leader, follower, until } = world;
  await replaceFollow(scheduler, follower, async function* (original) {
    for await (const { entry, ...update } of original())
      yield { ...update, entry: entry && (() => scheduler.sleep(8000).then(() => entry)) };
  });
  await write(leader, '2');
  await until(async () => (await read(follower, 'stale')) === '2');
  t.strictSame(follower.warnings, []);
});

scripted('a replica whose stream keeps failing says why, and loads the state instead', async (t, world) => {
  const { scheduler, leader, follower, until } = world;
  await replaceFollow(scheduler, follower, () => {
    throw new Error('permission denied for table entries');
  });
  await write(leader, '2');
  await until(async () => (await read(follower, 'stale')) === '2');
  t.match(follower.warnings, ['cannot be followed (permission denied for table entries)']);
});

scripted('a follower whose stream hangs still takes over from a dead leader', async (t, world) => {
  const { scheduler, leader, follower, until } = world;
  let calls = 0;
  await replaceFollow(scheduler, follower, (original, signal) => (++calls === 1 ? silence(signal) : original()));
  leader.isDead = true;
  await until(() => follower.backend.standing().leading);
  t.ok(await write(follower, '2'));
});

scripted('the cause of a failed append is logged, and the client is told it', async (t, { leader }) => {
  leader.log.append = () => Promise.reject(new Error('the database is read-only'));
  await t.rejects(write(leader, '2'), /may or may not have been stored \(the database is read-only\)/);
  t.match(leader.warnings, ['a write to memory failed, and will be retried: the database is read-only']);
});
