import assert from 'node:assert/strict';
import { setTimeout as delay } from 'node:timers/promises';
import { waitFor } from '../test-kit.js';
import { rowsOf, type Subject, TIMEOUT_MS } from './subject.js';

/** For this long, the servers that claim to lead are made to compete. */
const CONTEST_MS = 1000;

/** Servers that disagree on the leader for longer than this are taken to do so for good. */
const ROLES_MS = 20_000;

/** Opens one more server on the same storage. */
type AddServer = () => Promise<Subject>;

/** What a backend must do if several servers share its storage. */
export const multiServerCases: Record<string, (add: AddServer) => Promise<void>> = {
  async 'of several servers, no two commit on the same state, and in the end one leads'(add) {
    const servers = await Promise.all([add(), add(), add()]);
    await waitFor(() => servers.some(({ isLeading }) => isLeading), TIMEOUT_MS);
    for (const end = performance.now() + CONTEST_MS; performance.now() < end; await delay(50)) {
      const claimants = servers.filter(({ isLeading }) => isLeading);
      const outcomes = await Promise.allSettled(claimants.map((server) => server.commit({ contested: 'x' })));
      const winners = outcomes.filter(({ status }) => status === 'fulfilled').length;
      assert(winners <= 1, `${winners} servers led at once, and each committed a batch that lacked the others'`);
    }
    await rolesOf(servers);
  },

  async 'a follower is handed each batch once and in order, and has them all after a consistent barrier'(add) {
    const { leader, followers } = await rolesOf(await Promise.all([add(), add(), add()]));
    const indexes: (number | undefined)[] = [];
    for (const value of ['1', '2', '3']) {
      indexes.push((await leader.commit({ a: value }))[0]?.index);
      for (const follower of followers) {
        await follower.backend.barrier('consistent');
        assert.deepEqual(follower.rows, rowsOf({ a: value }));
      }
    }
    for (const { applied } of followers)
      assert.deepEqual(
        applied.flat().map(({ index }) => index),
        indexes,
      );
  },

  async 'a forwarded command runs once, on the leader, and the follower then holds its effect'(add) {
    const {
      leader,
      followers: [follower],
    } = await rolesOf(await Promise.all([add(), add()]));
    assert(follower);
    const output = await follower.backend.forward(Buffer.from('a'), performance.now());
    assert.equal(Buffer.from(output).toString(), 'wrote a');
    assert.deepEqual([leader.served, follower.served], [['a'], []]);
    assert.deepEqual(follower.rows, rowsOf({ a: 'forwarded' }));
  },

  async 'when the leader stops, another leads that holds all that was committed'(add) {
    const { leader, followers } = await rolesOf(await Promise.all([add(), add(), add()]));
    await leader.commit({ a: '1' });
    await leader.close();
    const next = await rolesOf(followers);
    assert.deepEqual(next.leader.rows, rowsOf({ a: '1' }));
    await next.leader.commit({ b: '2' });
    for (const follower of next.followers) {
      await follower.backend.barrier('consistent');
      assert.deepEqual(follower.rows, rowsOf({ a: '1', b: '2' }));
    }
  },

  async 'a batch that replaces the state reaches the followers, and a server that comes later'(add) {
    const { leader, followers } = await rolesOf(await Promise.all([add(), add()]));
    await leader.commit({ a: '1' });
    await leader.backend.commit([{ ...leader.transactionOf({ b: '2' }), replaces: true }]);
    for (const server of [...followers, await add()]) {
      await server.backend.barrier('consistent');
      assert.deepEqual(server.rows, rowsOf({ b: '2' }));
    }
  },
};

/** Resolves once exactly one server leads, and all know of a leader. */
function rolesOf(servers: readonly Subject[]): Promise<{ leader: Subject; followers: Subject[] }> {
  return waitFor(() => {
    const [leader, second] = servers.filter(({ isLeading }) => isLeading);
    if (second) throw new Error('two servers lead');
    const isKnown = servers.every(({ backend }) => backend.standing().leaderKnown);
    return leader && isKnown && { leader, followers: servers.filter((server) => server !== leader) };
  }, ROLES_MS);
}
