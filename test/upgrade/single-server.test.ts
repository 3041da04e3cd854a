import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { as, DENY, managing, ROOT } from '../support/acl.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';
import { httpClient } from '../support/http.js';
import { scratchDirectory } from '../support/server.js';
import { cliOf } from './commands.js';
import { launchWith } from './programs.js';
import { buildOf, CURRENT, RELEASES } from './releases.js';
import { Writers } from './writers.js';

async function singleServer(t, build) {
  const server = new TestCluster(t).add();
  const args = ['-bootstrap', '-hcl', DENY, '-hcl', `acl { tokens { agent = "${ROOT}" } }`];
  return await Object.assign(server, { args, command: build.command, http: as(server.http, ROOT) }).start();
}

for (const release of RELEASES) {
  const old = buildOf(release);

  t.test(`the data directory of a single server of ${release.version} opens, even after SIGKILL`, async (t) => {
    const server = await singleServer(t, old);
    const { token } = await managing(server.http).grant('service "web" { policy = "read" }');
    await server.http.put('/v1/agent/service/register', { Name: 'web', Port: 80 });
    const writers = new Writers([server]);
    t.teardown(() => writers.stop());
    // The second start of the release moves its write-ahead log into a table, so that the directory has both.
    for (const build of [old, CURRENT, CURRENT]) {
      await writers.progress();
      await server.stop('SIGKILL');
      server.command = build.command;
      await server.start();
    }
    await writers.stop();
    t.strictSame([await writers.wrongKeys(server), writers.surprises], [[], []]);
    const services = await server.http.get('/v1/agent/services', { 'X-Consul-Token': token });
    t.match(services.json, { web: { Port: 80 } }, 'the token and the service are still there');
  });

  // Going back is not promised, but holds for as long as the format of snapshots is the release's.
  t.test(`snapshots go both ways between ${release.version} and this code`, async (t) => {
    const [before, now] = await Promise.all([old, CURRENT].map((build) => singleServer(t, build)));
    for (const [key, from, to] of [
      ['forward', cliOf(old, before), cliOf(old, now)],
      ['back', cliOf(CURRENT, now), cliOf(CURRENT, before)],
    ]) {
      const file = join(scratchDirectory(), 'state.snap');
      await from(`kv put ${key} saved`);
      await from('snapshot save', file);
      await to('snapshot restore', file);
      t.equal(await to(`kv get ${key}`), 'saved\n', key);
    }
  });

  t.test(
    `the example of ${release.version} runs unchanged on this SDK, with the data that it had stored`,
    async (t) => {
      const config = join(scratchDirectory(), 'config.json');
      const ports = { http: 0, grpc: -1, dns: -1, server: 0, serf_lan: 0, serf_wan: 0 };
      writeFileSync(config, JSON.stringify({ server: true, bootstrap: true, data_dir: scratchDirectory(), ports }));
      const scheduled = [];
      for (const [name, build] of Object.entries({ before: old, after: CURRENT })) {
        const run = await launchWith(build, join(old.root, 'examples/backups/main.ts'), [config]);
        t.teardown(() => run.stop());
        await waitFor(() => run.stdout.includes('/api/') || run.code !== undefined, PATIENCE_MS);
        t.equal(run.code, undefined, run.stderr);
        const http = httpClient(/Serving (\S+)\/api/.exec(run.stdout)[1]);
        t.equal((await http.put(`/api/ops/v1/backup/${name}`, { data: { database: name } })).status, 200);
        const runs = () => http.get('/api/ops/v1/backuprun').then(({ text }) => text);
        await waitFor(async () => (await runs()).includes(`"${name}-`), PATIENCE_MS);
        scheduled.push(name);
        for (const each of scheduled)
          t.match((await http.get(`/api/ops/v1/backup/${each}`)).json, { data: { database: each } });
        t.equal((await run.stop('SIGTERM')).code, 0);
      }
    },
  );
}
