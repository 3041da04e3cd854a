// Each fault strikes, lasts while `hold` does, and is undone. `target` is the leader more often than not.
import { waitFor } from '../../sdk/testing.js';
import { PATIENCE_MS } from '../support/cluster.js';

const etcdOf = (server) => waitFor(() => server.etcdPid, PATIENCE_MS);
const succeed = (server, line) => waitFor(async () => (await server.cli(line)).code === 0, PATIENCE_MS);

async function pause(pids, hold) {
  for (const pid of pids) process.kill(pid, 'SIGSTOP');
  await hold();
  for (const pid of pids) process.kill(pid, 'SIGCONT');
}

async function restart(servers, signal, meanwhile) {
  await Promise.all(servers.map((server) => server.stop(signal)));
  await meanwhile();
  await Promise.all(servers.map((server) => server.start()));
}

const cutting = (linksOf) => async (scene) => {
  for (const [from, to] of linksOf(scene)) scene.network.cut(from, to);
  await scene.hold();
  scene.network.heal();
};
const bothWays = (a, b) => [
  [a, b],
  [b, a],
];

export const processFaults = {
  'kill a server': ({ target, hold }) => restart([target], 'SIGKILL', hold),
  'stop a server': ({ target, hold }) => restart([target], 'SIGTERM', hold),
  'kill two servers': ({ target, others, hold }) => restart([target, others[0]], 'SIGKILL', hold),
  'kill all servers': ({ target, others, hold }) => restart([target, ...others], 'SIGKILL', hold),
  'pause a server': ({ target, hold }) => pause([target.run.child.pid], hold),
  'pause a member': async ({ target, hold }) => pause([await etcdOf(target)], hold),
  'pause a machine': async ({ target, hold }) => pause([target.run.child.pid, await etcdOf(target)], hold),
  async 'kill a member'({ target, hold }) {
    process.kill(await etcdOf(target), 'SIGKILL');
    await hold();
  },
};

export const networkFaults = {
  'isolate the leader': cutting(({ leader, followers }) => followers.flatMap((other) => bothWays(leader, other))),
  'cut what a server sends': cutting(({ target, others }) => others.map((other) => [target, other])),
  'cut what a server receives': cutting(({ target, others }) => others.map((other) => [other, target])),
  'cut one link one way': cutting(({ target, others }) => [[target, others[0]]]),
};

export const membershipFaults = {
  'hand over the lead': ({ target }) => succeed(target, 'operator raft transfer-leader'),
  'replace a disk': ({ target }) => restart([target], 'SIGKILL', () => target.wipe()),
  'remove a peer': ({ target, others }) =>
    restart([target], 'SIGKILL', () => succeed(others[0], `operator raft remove-peer -id ${target.id}`)),
  async 'grow to four, and have one leave'({ cluster, target }) {
    await cluster.servers.find(({ isRunning }) => !isRunning).start();
    await cluster.settled();
    await succeed(target, 'leave');
    await target.run.exited;
  },
};
