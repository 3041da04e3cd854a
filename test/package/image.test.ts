// Builds deploy/Dockerfile from release/'s archive, and runs it. `npm run test:deploy` prepares the archive and the base.
import t from 'tap';
import { VERSION } from '../../internal/lib/process/package.js';
import { waitFor } from '../../sdk/testing.js';
import { Network } from '../faults/network.js';
import { PATIENCE_MS } from '../support/cluster.js';
import { buildImage, Container } from '../support/containers.js';
import { enterNamespaces, outputOf } from '../support/release.js';
import { inRepository } from '../support/repository.js';

enterNamespaces(['buildah', 'runc', 'docker-compose', 'ip']);

const network = new Network();
const image = await buildImage(VERSION);

const healthy = (container) => waitFor(() => container.isHealthy(), PATIENCE_MS);
const read = async (container) => (await container.exec('praetor', 'kv', 'get', 'a')).stdout;

t.test('by default it is a single server that is not root, stops cleanly and keeps its data', async (t) => {
  const container = new Container(image, { hostname: 'single' }).start(t);
  await healthy(container);
  t.match((await container.exec('cat', '/proc/1/status')).stdout, /^Uid:\t10001\t/m);
  await container.exec('praetor', 'kv', 'put', 'a', 'kept');
  t.equal(await container.stop(), 0);
  await healthy(container.start(t));
  t.equal(await read(container), 'kept\n');

  const orphan = Number((await container.exec('sh', '-c', 'sleep 600 >/dev/null 2>&1 & echo $!')).stdout);
  t.match((await container.exec('cat', `/proc/${orphan}/status`)).stdout, /^PPid:\t1$/m);
  await container.exec('sh', '-c', `kill ${orphan}`);
  const isReaped = async () => (await container.exec('test', '!', '-e', `/proc/${orphan}`)).code === 0;
  await t.resolves(waitFor(isReaped), 'an orphan leaves no zombie');
});

t.test('the health check needs no token', async (t) => {
  const command = [...image.config.Cmd, '-hcl', 'acl { enabled = true default_policy = "deny" }'];
  const container = new Container(image, { hostname: 'guarded', command }).start(t);
  await healthy(container);
  t.match(await container.exec('praetor', 'kv', 'put', 'a', 'b'), { code: 1, stderr: /Permission denied/ });
});

t.test("the Compose file's three servers form a cluster, and are healthy only with a leader", async (t) => {
  const compose = ['docker-compose', '--file', inRepository('deploy/compose.yaml'), 'config', '--format=json'];
  const services = Object.entries(JSON.parse(await outputOf(compose)).services);
  const hosts = services.map(([name, { networks }]) => `${networks.cluster.ipv4_address} ${name}\n`).join('');
  const servers = services.map(([name, { hostname, command, networks, volumes }]) => {
    t.same(
      volumes.map(({ target }) => target),
      Object.keys(image.config.Volumes),
    );
    network.attach({ name, host: networks.cluster.ipv4_address });
    return new Container(image, { hostname, command, hosts, networkNamespace: `/run/netns/${name}` });
  });
  const [first, ...others] = servers;

  first.start(t);
  await waitFor(() => first.run.stdout.includes('is listening'), PATIENCE_MS);
  t.match(await first.exec(...first.healthCheck), { code: 1, stderr: /No cluster leader/ });
  for (const server of others) server.start(t);
  await Promise.all(servers.map(healthy));
  const { stdout } = await first.exec('praetor', 'operator', 'raft', 'list-peers');
  t.same(stdout.match(/^server-\d/gm).sort(), ['server-1', 'server-2', 'server-3']);
  await first.exec('praetor', 'kv', 'put', 'a', 'replicated');

  t.same(await Promise.all(servers.map((server) => server.stop())), [0, 0, 0]);
  await Promise.all(others.map((server) => healthy(server.start(t))));
  t.equal(await read(others[0]), 'replicated\n');
});
