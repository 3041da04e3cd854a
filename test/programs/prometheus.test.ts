import '../support/isolated.js';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { rule } from '../support/acl.js';
import { must } from '../support/discovery.js';
import { eventually, fleetFor } from '../support/fleet.js';
import { httpClient } from '../support/http.js';
import { programFor } from '../support/programs.js';
import { scratchDirectory } from '../support/server.js';

t.test("consul_sd_configs follows the catalog, and scrapes the agent's own metrics", async (t) => {
  const { root, grant, address } = await fleetFor(t, 'telemetry { prometheus_retention_time = "1m" }');
  const { token } = await grant(
    ['service_prefix', 'node_prefix', 'agent_prefix'].map((kind) => rule(kind, '', 'read')).join(''),
  );
  const cwd = scratchDirectory();
  const job = {
    job_name: 'discovered',
    scrape_interval: '1s',
    metrics_path: '/v1/agent/metrics',
    authorization: { credentials: token },
    consul_sd_configs: [{ server: address, token, tags: ['scrape'], refresh_interval: '1s' }],
    relabel_configs: [{ source_labels: ['__meta_consul_service_metadata_team'], target_label: 'team' }],
  };
  writeFileSync(join(cwd, 'prometheus.yml'), JSON.stringify({ scrape_configs: [job] }));
  const run = programFor(t, ['prometheus', '--web.listen-address=127.0.0.1:9090'], { cwd });
  const prometheus = httpClient('http://127.0.0.1:9090');
  const targets = async () => (await prometheus.get('/api/v1/targets')).json.data.activeTargets;
  const register = (team) =>
    must(
      root.put('/v1/agent/service/register', {
        Name: 'agent',
        Port: Number(address.split(':')[1]),
        Tags: ['scrape'],
        Meta: { team },
      }),
    );

  await register('infra');
  const target = await eventually(async () => (await targets()).find(({ health }) => health === 'up'));
  t.match(target, { labels: { instance: address, team: 'infra' }, lastError: /^$/ });
  const stored = await eventually(
    async () => (await prometheus.get('/api/v1/query?query=consul_agent_services')).json.data.result[0],
  );
  t.equal(stored.value[1], '1');
  await register('data');
  await eventually(async () => String((await targets()).map(({ labels }) => labels.team)) === 'data');
  await must(root.put('/v1/agent/service/deregister/agent'));
  await eventually(async () => (await targets()).length === 0);
  t.notMatch(run.stderr, /level=(ERROR|WARN).*consul/i);
});
