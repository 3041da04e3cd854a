import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { httpClient } from '../support/http.js';
import { freePort } from '../support/loopback.js';
import { programFor } from '../support/programs.js';
import { scratchDirectory } from '../support/server.js';

t.test("consul_sd_configs follows the catalog, and scrapes the agent's own metrics", async (t) => {
  const { address, http } = await agentFor(t, ['-dev', '-hcl', 'telemetry { prometheus_retention_time = "1m" }']);
  const [cwd, listen] = [scratchDirectory(), `127.0.0.1:${await freePort()}`];
  const job = {
    job_name: 'discovered',
    scrape_interval: '1s',
    metrics_path: '/v1/agent/metrics',
    params: { format: ['prometheus'] },
    consul_sd_configs: [{ server: address, tags: ['scrape'] }],
    relabel_configs: [{ source_labels: ['__meta_consul_service_metadata_team'], target_label: 'team' }],
  };
  writeFileSync(join(cwd, 'scrape.yml'), JSON.stringify({ scrape_configs: [job] }));
  const flags = [`-httpListenAddr=${listen}`, '-promscrape.config=scrape.yml', '-promscrape.consulSDCheckInterval=1s'];
  programFor(t, ['victoria-metrics', ...flags], { cwd });
  const victoria = httpClient(`http://${listen}`);
  const targets = async () => (await victoria.get('/api/v1/targets')).json.data.activeTargets;
  await waitFor(targets, 30_000);

  const service = { Name: 'agent', Port: Number(address.split(':')[1]), Tags: ['scrape'], Meta: { team: 'infra' } };
  await must(http.put('/v1/agent/service/register', service));
  const target = await waitFor(async () => (await targets()).find(({ health }) => health === 'up'), 60_000);
  t.match(target, { labels: { instance: address, team: 'infra' }, lastError: /^$/ });
  const stored = async () => (await victoria.get('/api/v1/export?match[]=consul_agent_services')).text;
  t.match(JSON.parse((await waitFor(stored, 60_000)).split('\n')[0]), { values: [1] });
  await must(http.put('/v1/agent/service/deregister/agent'));
  await waitFor(async () => (await targets()).length === 0, 60_000);
});
