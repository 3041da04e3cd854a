import '../support/isolated.js';
import { createServer } from 'node:http';
import t from 'tap';
import { rule } from '../support/acl.js';
import { listening, must } from '../support/discovery.js';
import { eventually, fleetFor } from '../support/fleet.js';
import { httpClient } from '../support/http.js';
import { programFor } from '../support/programs.js';

const { root, grant, address } = await fleetFor(t);
const reads = ['service_prefix', 'node_prefix', 'key_prefix'].map((kind) => rule(kind, '', 'read'));
const { token } = await grant(reads.join(''));
programFor(t, [
  'traefik',
  '--global.checkNewVersion=false',
  '--global.sendAnonymousUsage=false',
  '--entryPoints.web.address=127.0.0.1:8000',
  '--providers.providersThrottleDuration=100ms',
  `--providers.consulCatalog.endpoint.address=${address}`,
  `--providers.consulCatalog.endpoint.token=${token}`,
  '--providers.consulCatalog.exposedByDefault=false',
  // Only its blocking queries can then tell it of a change.
  '--providers.consulCatalog.watch=true',
  '--providers.consulCatalog.refreshInterval=1h',
  `--providers.consul.endpoints=${address}`,
  `--providers.consul.token=${token}`,
]);
const answerAt = async (Host) => (await httpClient('http://127.0.0.1:8000').get('/', { Host })).text;
const backend = (name) =>
  listening(
    t,
    createServer((_, response) => response.end(name)),
  );

t.test('the catalog provider follows registrations and health', async (t) => {
  const Tags = ['traefik.enable=true', 'traefik.http.routers.shop.rule=Host(`shop.test`)'];
  const register = async (ID) =>
    must(
      root.put('/v1/agent/service/register', {
        ID,
        Name: 'shop',
        Tags,
        Port: await backend(ID),
        Check: { TTL: '1h', Status: 'passing' },
      }),
    );
  const answers = async () => [...new Set([await answerAt('shop.test'), await answerAt('shop.test')])].sort().join();
  await register('blue');
  await eventually(async () => (await answers()) === 'blue');
  await register('green');
  await eventually(async () => (await answers()) === 'blue,green');
  await must(root.put('/v1/agent/check/fail/service:blue'));
  await t.resolves(eventually(async () => (await answers()) === 'green'));
});

t.test('the KV provider follows a key', async (t) => {
  const point = async (name) => {
    await must(
      root.put(
        '/v1/kv/traefik/http/services/docs/loadbalancer/servers/0/url',
        `http://127.0.0.1:${await backend(name)}`,
      ),
    );
    await eventually(async () => (await answerAt('docs.test')) === name);
  };
  await must(root.put('/v1/kv/traefik/http/routers/docs/rule', 'Host(`docs.test`)'));
  await must(root.put('/v1/kv/traefik/http/routers/docs/service', 'docs'));
  await point('old');
  await t.resolves(point('new'));
});
