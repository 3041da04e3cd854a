import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { managing, ROOT } from '../support/acl.js';
import { grpcClient } from '../support/grpc.js';
import { inRepository } from '../support/repository.js';
import { collect } from '../support/server.js';
import { cliOf, tryCommands } from './commands.js';
import { GRPC_PORT, MixedCluster } from './mixed-cluster.js';
import { launchWith } from './programs.js';
import { buildOf, CURRENT, RELEASES } from './releases.js';
import { Writers } from './writers.js';

const KV_ENTRY = { group: 'kv', groupVersion: 'v1', kind: 'Entry' };

// Much of the time goes in waiting for the release's checkpoints.
t.jobs = 2;

for (const release of RELEASES) {
  for (const etcdKind of ['managed', 'external']) {
    t.test(`a cluster of ${release.version} with ${etcdKind} etcd is upgraded one server at a time`, async (t) => {
      const old = buildOf(release);
      const cluster = await MixedCluster.of(t, old, etcdKind);
      const [oldClient, newClient] = await Promise.all([old, CURRENT].map((build) => cluster.startClientOf(build)));
      let saved;
      await t.test("the new client agent and CLI work with the release's servers", async (t) => {
        saved = await tryCommands(t, CURRENT, newClient, cluster);
        const grpc = await tryGrpc(t, newClient);
        await t.rejects(grpc.patch({ id: { type: KV_ENTRY, name: 'by-grpc' } }), {
          code: 2,
          details: /upgrade the servers/,
        });
      });

      const { http } = cluster.servers[0];
      const { token } = await managing(http).grant('key "lock" { policy = "read" }');
      const session = await holdLock(http);
      const writers = new Writers([...cluster.servers, oldClient, newClient]);
      t.teardown(() => writers.stop());
      await upgrade(cluster, old, writers);
      await writers.stop();
      t.strictSame(writers.surprises, [], 'a write is either acknowledged or answered with 503');

      const checkServers = async (when) => {
        for (const server of cluster.servers) {
          t.strictSame(await writers.wrongKeys(server), [], `${server.name} has every acknowledged write ${when}`);
          const lock = await server.http.get('/v1/kv/lock', { 'X-Consul-Token': token });
          t.match(lock.json, [{ Session: session, LockIndex: 1 }], 'and the token and the lock');
        }
      };
      await checkServers('after the upgrade');
      await cluster.restartAs(CURRENT, cluster.servers, 'SIGKILL');
      await checkServers('after a restart of all');
      await http.put(`/v1/session/destroy/${session}`);
      t.equal((await http.get('/v1/kv/lock')).json[0].Session, undefined, 'the lock ends with its session');

      await t.test("the release's client agent, CLI and SDK work with the new servers", async (t) => {
        await oldClient.until('/v1/kv/lock?consistent');
        const later = await tryCommands(t, old, oldClient, cluster);
        const cli = cliOf(old, oldClient);
        await tryGrpc(t, oldClient);
        await cli('snapshot restore', saved.snapshot);
        t.equal(await cli(`kv get ${saved.key}`), 'saved\n', "a snapshot of the release's servers is restored");
        t.equal((await http.get(`/v1/kv/${later.key}`)).status, 404);

        const source = inRepository('test/upgrade/sdk-client.ts');
        const { stdout, stderr } = await (await launchWith(old, source, [cluster.servers[0].url, ROOT])).exited;
        t.equal(stderr, '');
        t.strictSame(JSON.parse(stdout), {
          read: 'one',
          conflict: 'aborted',
          listed: ['two'],
          denied: 'permission_denied',
          watched: ['upsert', 'delete'],
        });
      });
    });
  }
}

/** The session belongs to a node without an agent, so that no restart can end it. */
async function holdLock(http) {
  await http.put('/v1/catalog/register', { Node: 'holder', Address: '192.0.2.1' });
  const { ID } = (await http.put('/v1/session/create', { Node: 'holder', NodeChecks: [] })).json;
  await http.put(`/v1/kv/lock?acquire=${ID}`);
  return ID;
}

/** Each build leads after the other, continues the other's checkpoints, and loads what the other has stored. */
async function upgrade(cluster, old, writers) {
  const { leader: last, followers } = await cluster.settled();
  const [first, second] = followers;
  const steps = [
    () => cluster.checkpointAt(last),
    () => cluster.restartAs(CURRENT, [first], 'SIGTERM'),
    () => cluster.checkpointAt(first),
    () => cluster.checkpointAt(second),
    () => cluster.restartAs(CURRENT, [second], 'SIGTERM'),
    () => cluster.checkpointAt(last),
    () => cluster.checkpointAt(second),
    () => cluster.restartAs(old, [last], 'SIGKILL'),
    () => cluster.restartAs(CURRENT, [last], 'SIGTERM'),
    () => cluster.checkpointAt(last),
  ];
  await writers.progress();
  for (const step of steps) {
    await step();
    await writers.progress();
  }
}

async function tryGrpc(t, agent) {
  const grpc = grpcClient(t, `${agent.host}:${GRPC_PORT}`, { 'x-consul-token': ROOT });
  const id = { type: KV_ENTRY, name: 'by-grpc' };
  const watch = collect(grpc.watchList({ type: KV_ENTRY, namePrefix: id.name }));
  await waitFor(() => watch.events.at(-1)?.endOfSnapshot);
  await agent.http.put(`/v1/kv/${id.name}`, agent.name);
  await waitFor(() => watch.events.at(-1).upsert);
  t.match(Buffer.from((await grpc.read({ id })).resource.data.value).toString(), agent.name);
  await grpc.delete({ id });
  await t.rejects(grpc.read({ id }), { code: 5 });
  return grpc;
}
