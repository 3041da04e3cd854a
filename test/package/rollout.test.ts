import { readFileSync } from 'node:fs';
import { ResourceEvent, readStatus } from 'praetor';
import { FakeClock, startTestDeployment, startTestServer, waitFor, waitForCondition } from 'praetor/testing';
import {
  CatalogCheck,
  CatalogNode,
  CatalogService,
  ControllerLease,
  ServiceDefaults,
  ServiceSplitter,
} from 'praetor/types';
import t from 'tap';
import { NAME, rolloutModule, rollouts } from '../../examples/rollout/controller.js';
import { Rollout, RolloutV1 } from '../../examples/rollout/types.js';
import { launch, praetor } from '../support/binary.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory, serverFor } from '../support/server.js';

/** What a test does to a server, and sees of it. */
async function sceneOf(client) {
  await client.write(CatalogNode, { name: 'n', data: { address: '127.0.0.1' } });
  for (const name of ['web', 'web-next', 'web-fixed', 'old'])
    await client.write(ServiceDefaults, { name, data: { name, protocol: 'http' } });
  return {
    async health(name, status) {
      await client.write(CatalogService, { name: `n/${name}`, data: { node: 'n', id: name, name } });
      await client.write(CatalogCheck, {
        name: `n/${name}`,
        data: { node: 'n', id: name, name, serviceId: name, status },
      });
    },
    reaches: (phase, weight) =>
      waitFor(async () => {
        const status = readStatus(Rollout, await client.read(Rollout, 'web'), NAME);
        return status?.phase === phase && status.weight === weight;
      }, 20_000),
    splits: async () =>
      (await client.read(ServiceSplitter, 'web'))?.data.splits.map(({ service, weight }) => `${service} ${weight}`),
  };
}

const policy = readFileSync(inRepository('examples/rollout/policy.hcl'), 'utf8');
const ways = {
  embedded: (clock) => startTestServer({ modules: [rolloutModule], clock }),
  'as it is deployed': (clock) =>
    startTestDeployment({ types: [RolloutV1, Rollout], controllers: [rollouts], policy, clock }),
};

for (const [way, start] of Object.entries(ways))
  t.test(`${way}, it adopts a splitter, steps it, rolls back, and completes`, async (t) => {
    const clock = new FakeClock(new Date());
    const { client, stop } = await start(clock);
    t.teardown(stop);
    const { health, reaches, splits } = await sceneOf(client);
    await client.write(ServiceSplitter, {
      name: 'web',
      data: {
        name: 'web',
        splits: [
          { service: 'web', weight: 80 },
          { service: 'old', weight: 20 },
        ],
      },
    });
    await client.write(RolloutV1, { name: 'web', data: { service: 'web', canary: 'web-next' } });
    await reaches('Waiting', 0);
    await health('web-next', 'passing');
    await reaches('Progressing', 10);
    clock.advance(60_000);
    await reaches('Progressing', 50);
    t.same(await splits(), ['web 40', 'old 10', 'web-next 50']);
    await health('web-next', 'critical');
    await reaches('RolledBack', 0);
    t.same(await splits(), ['web 80', 'old 20']);

    await health('web-fixed', 'passing');
    await client.patch(Rollout, 'web', { data: { canary: 'web-fixed', steps: [{ weight: 100 }] } });
    await reaches('Progressing', 100);
    clock.advance(60_000);
    await waitForCondition(client, Rollout, 'web', 'Complete');
    const reasons = async () => [...new Set((await client.list(ResourceEvent)).map(({ data }) => data.reason))].sort();
    await waitFor(async () => (await reasons()).includes('Complete'));
    t.same(await reasons(), ['Adopted', 'Complete', 'Progressing', 'RolledBack', 'Waiting']);
    await health('web-next', 'passing');
    await client.patch(Rollout, 'web', { data: { canary: 'web-next', steps: [{ weight: 10 }] } });
    await reaches('Progressing', 10);
    t.same(await splits(), ['web-fixed 90', 'web-next 10'], 'the next rollout starts from the last');
    await client.delete(Rollout, 'web');
    await waitFor(async () => !(await client.read(Rollout, 'web')));
    t.same([await splits(), (await client.read(ServiceSplitter, 'web')).owner], [['web-fixed 100'], undefined]);
  });

t.test('with two replicas, one of which is killed, and a migration under the writes of a v1 client', async (t) => {
  const dataDir = scratchDirectory();
  const { client, url, addresses } = await serverFor(t, { dataDir, ports: { grpc: 0 } });
  const env = { CONSUL_HTTP_ADDR: url, CONSUL_GRPC_ADDR: addresses.grpc[0], LEASE_MS: '2000' };
  const register = (version) =>
    praetor(['type', 'register', inRepository(`examples/rollout/proto/deploy/${version}/rollout.proto`)], { env });
  const { health, reaches, splits } = await sceneOf(client);
  t.match(await register('v1'), { code: 0 });
  const names = Array.from({ length: 600 }, (_, n) => `r${n}`);
  const written = new Map(names.map((name) => [name, 1]));
  const write = (name) => ({
    name,
    data: { service: name, canary: 'next', steps: [7, 100], pauseSeconds: written.get(name) },
  });
  await client.transact((operations) => names.forEach((name) => void operations.write(RolloutV1, write(name))));
  t.match(await register('v2'), { code: 0 });
  await client.patch(Rollout, 'r0', { data: { paused: true } });

  const migration = { outcome: undefined };
  void praetor(['type', 'migrate', 'deploy.v2.Rollout'], { env }).then((outcome) =>
    Object.assign(migration, { outcome }),
  );
  for (let n = 0; !migration.outcome; n++) {
    const name = names[(n * 7) % names.length];
    written.set(name, written.get(name) + 1);
    await client.write(RolloutV1, write(name));
  }
  t.match(migration.outcome, { code: 0, stdout: 'All resources are stored as deploy.v2.Rollout' });
  const pauses = (resources, of) => new Map(resources.map(({ id, data }) => [id.name, of(data)]));
  t.same(
    pauses(await client.list(RolloutV1), (data) => data.pauseSeconds),
    written,
  );
  t.same(
    pauses(await client.list(Rollout), (data) => data.steps[1].pauseSeconds),
    written,
  );
  t.ok((await client.read(Rollout, 'r0')).data.paused, 'what v1 has no place for has outlived its writes');
  await client.transact((operations) => names.forEach((name) => void operations.delete(Rollout, name)));

  const replicas = [1, 2].map(() => launch(process.execPath, [inRepository('dist/examples/rollout/main.js')], { env }));
  t.teardown(() => Promise.all(replicas.map((each) => each.stop())));
  await waitFor(async () => (await client.list(Rollout, { limit: 1 })).length === 0, 60_000);
  await health('web-next', 'passing');
  await client.write(RolloutV1, {
    name: 'web',
    data: { service: 'web', canary: 'web-next', steps: [10, 100], pauseSeconds: 1 },
  });
  await reaches('Progressing', 10);
  const { holder } = (await client.read(ControllerLease, NAME)).data;
  await replicas.find(({ child }) => holder.includes(`/${child.pid}/`)).stop('SIGKILL');
  await reaches('Complete', 100);
  t.same(await splits(), ['web-next 100']);
  t.not((await client.read(ControllerLease, NAME)).data.holder, holder);
});
