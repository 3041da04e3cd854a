// Each fault strikes, lasts while `hold` does, and is undone. `target` is the leader more often than not, and `member`
// is likewise the leader of an external etcd, or PostgreSQL's primary.
import { waitFor } from '../../sdk/testing.js';
import { PATIENCE_MS } from '../support/cluster.js';

const etcdOf = (server) => waitFor(() => server.etcdPid, PATIENCE_MS);
const pidOf = ({ run }) => run.child.pid;
const succeed = (server, line) => waitFor(async () => (await server.cli(line)).code === 0, PATIENCE_MS);
const handOver = ({ target }) => succeed(target, 'operator raft transfer-leader');

async function pause(pids, hold) {
  for (const pid of pids) process.kill(pid, 'SIGSTOP');
  await hold();
  for (const pid of pids) {
    try {
      process.kill(pid, 'SIGCONT');
    } catch (error) {
      // A server kills its paused member if it must join the cluster anew.
      if (error.code !== 'ESRCH') throw error;
    }
  }
}

export async function restart(processes, signal, meanwhile = () => {}) {
  await Promise.all(processes.map((each) => each.stop(signal)));
  await meanwhile();
  await Promise.all(processes.map((each) => each.start()));
}

const cutting = (linksOf) => async (scene) => {
  for (const [from, to] of linksOf(scene)) scene.network.cut(from, to);
  await scene.hold();
  scene.network.heal();
};
const isolating = (one, others) =>
  others.flatMap((other) => [
    [one, other],
    [other, one],
  ]);

/** Holds the next request of each kind, which `provoke` causes. They are delivered during later faults. */
const delaying = (kinds, provoke) => (scene) => {
  for (const kind of kinds) scene.delays.holdNext(kind);
  return provoke(scene);
};

/**
 * Delivers a checkpoint's transaction after a later checkpoint, and before a change of leader can fence it. Keys that
 * it holds are overwritten in between and then left alone, so that they show it if the transaction takes effect.
 */
const reordering =
  (kind) =>
  async ({ delays, clients, target }) => {
    const keys = [await clients.overwrite(target)];
    const held = delays.holdNext(kind, PATIENCE_MS);
    await waitFor(async () => held.release ?? void keys.push(await clients.overwrite(target)), PATIENCE_MS);
    await Promise.all(keys.map((key) => clients.overwrite(target, key)));
    // The next checkpoint to end may have begun before those writes.
    const before = delays.passed('checkpointEnd');
    await waitFor(() => delays.passed('checkpointEnd') >= before + 2, PATIENCE_MS);
    await held.release();
  };

const serverFaults = {
  'kill a server': ({ target, hold }) => restart([target], 'SIGKILL', hold),
  'stop a server': ({ target, hold }) => restart([target], 'SIGTERM', hold),
  'kill two servers': ({ target, others, hold }) => restart([target, others[0]], 'SIGKILL', hold),
  'kill all servers': ({ target, others, hold }) => restart([target, ...others], 'SIGKILL', hold),
  'pause a server': ({ target, hold }) => pause([pidOf(target)], hold),
  'hand over the lead': handOver,
  'replace a disk': ({ target }) => restart([target], 'SIGKILL', () => target.wipe()),
  async 'grow to four, and have one leave'({ cluster, target }) {
    await cluster.servers.find(({ isRunning }) => !isRunning).start();
    await cluster.settled();
    await succeed(target, 'leave');
    await waitFor(() => !target.isRunning, PATIENCE_MS);
  },
};

const serverCuts = {
  'isolate the leader': cutting(({ leader, followers }) => isolating(leader, followers)),
  'cut what a server sends': cutting(({ target, others }) => others.map((other) => [target, other])),
  'cut what a server receives': cutting(({ target, others }) => others.map((other) => [other, target])),
  'cut one link one way': cutting(({ target, others }) => [[target, others[0]]]),
};

const delayFaults = {
  'reorder the rows of two checkpoints': reordering('checkpointRows'),
  'reorder the ends of two checkpoints': reordering('checkpointEnd'),
  'delay writes and checkpoints': delaying(
    ['append', 'forward', 'forward', 'checkpointRows', 'checkpointEnd'],
    ({ hold }) => hold(),
  ),
  'delay a change of leader': delaying(['transfer', 'lease', 'takeover'], handOver),
};

// A request that was reported as failed may be delivered later, and the next attempt then finds nothing to remove.
const removePeer = ({ target, others: [other] }) =>
  restart([target], 'SIGKILL', () =>
    waitFor(async () => {
      await other.cli(`operator raft remove-peer -id ${target.id}`);
      return !(await other.http.get('/v1/status/peers')).json.includes(target.address);
    }, PATIENCE_MS),
  );

const managedFaults = {
  'pause a member': async ({ target, hold }) => pause([await etcdOf(target)], hold),
  'pause a machine': async ({ target, hold }) => pause([pidOf(target), await etcdOf(target)], hold),
  async 'kill a member'({ target, hold }) {
    process.kill(await etcdOf(target), 'SIGKILL');
    await hold();
  },
  'remove a peer': removePeer,
  'delay a change of membership': (scene) => delaying([scene.random.pick(['membership', 'member'])], removePeer)(scene),
};

const externalFaults = {
  'pause a member': ({ member, hold }) => pause([pidOf(member)], hold),
  'kill a member': ({ member, hold }) => restart([member], 'SIGKILL', hold),
  'kill all members': ({ store, hold }) => restart(store.members, 'SIGKILL', hold),
};

const postgresFaults = {
  'kill a member': externalFaults['kill a member'],
  'kill all members': externalFaults['kill all members'],
  'stop a member': ({ member, hold }) => restart([member], 'SIGINT', hold),
  async 'pause a member'({ member, hold }) {
    member.signal('SIGSTOP');
    await hold();
    member.signal('SIGCONT');
  },
  'end all connections': ({ store }) =>
    store.primary.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'app'"),
  async 'lose the replies to commits'({ store }) {
    store.repliesToLose = 3;
    await waitFor(() => store.repliesToLose === 0, PATIENCE_MS);
  },
  'promote the synchronous standby': ({ store, hold }) => store.promote(hold),
  // The commits that only the primary has must not have been seen by anyone.
  async 'kill the standby, and later promote it'({ store, hold }) {
    const { standby } = store;
    await standby.stop();
    await hold();
    await store.promote(() => standby.start());
  },
  'delay writes and checkpoints': delaying(['append', 'forward', 'forward', 'checkpointEnd'], ({ hold }) => hold()),
  'delay a change of leader': delaying(['lease', 'takeover'], handOver),
};

const externalCuts = {
  'isolate a member from its peers': cutting(({ member, peers }) => isolating(member, peers)),
  'cut a member off from all': cutting(({ cluster, member, peers }) => [
    ...isolating(member, peers),
    ...cluster.running.map((server) => [server, member.relay]),
  ]),
  'cut a server off from the store': cutting(({ target, store }) => store.members.map(({ relay }) => [target, relay])),
};

/** The faults that also come in a long form, which outlasts the timeouts. */
const LONG = [
  'pause a member',
  'pause a server',
  'pause a machine',
  'kill a server',
  'isolate the leader',
  'cut what a server receives',
  'isolate a member from its peers',
  'cut a member off from all',
  'cut a server off from the store',
];

/** The faults that suit a run, by name, and the names of those that have a long form. */
export function faultsFor({ isExternal, isPostgres, onLoopback }) {
  const faults = {
    ...serverFaults,
    ...(isPostgres ? postgresFaults : { ...delayFaults, ...(isExternal ? externalFaults : managedFaults) }),
    ...(!onLoopback && serverCuts),
    ...(!onLoopback && (isExternal || isPostgres) && externalCuts),
  };
  return { faults, long: LONG.filter((name) => name in faults) };
}
