// Causes each kind of trouble in a real cluster, and looks for it in Prometheus' alerts, the log and `praetor doctor`.
import '../support/isolated.js';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { Agent, get } from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { parse, stringify } from 'yaml';
import { CONSUL_METRICS } from '../../internal/telemetry/definitions.js';
import { prometheusName } from '../../internal/telemetry/naming.js';
import { launch } from '../support/binary.js';
import { PORTS, STEADY, TestCluster } from '../support/cluster.js';
import { must } from '../support/discovery.js';
import { eventually } from '../support/fleet.js';
import { httpClient, setOp } from '../support/http.js';
import { programFor } from '../support/programs.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory } from '../support/server.js';
import { makePki } from '../support/tls.js';

const ROOT = '3f1b6c1e-7d0a-4c58-9a44-6f2d1c0b9e11';
const QUOTA_BYTES = 32 * 2 ** 20;

const pki = await makePki('-server', '-server -days 2');
const install = (stem) => {
  for (const end of ['', '-key']) copyFileSync(pki.path(stem + end), pki.path(`current${end}`));
};
install('dc1-server-consul-0');
const common = (tokens = '') => [
  '-hcl',
  `telemetry { prometheus_retention_time = "1m" }
   acl { enabled = true default_policy = "deny" tokens { default = "${ROOT}" ${tokens} } }`,
];
const cluster = new TestCluster(t, [
  ...['-bootstrap-expect=3', ...STEADY, ...common(`initial_management = "${ROOT}"`)],
  ...['-hcl', `limits { state_quota_bytes = ${QUOTA_BYTES} } tls { https { ${pki.files('current')} } }`],
]);
await cluster.start();
const client = await cluster.startClient(...common());
const agents = [...cluster.servers, client];

// The rules are the published ones, except that they fire without a delay.
const cwd = scratchDirectory();
const rules = parse(readFileSync(inRepository('deploy/monitoring/alerts.yml'), 'utf8'));
for (const rule of rules.groups[0].rules) rule.for = '0s';
writeFileSync(join(cwd, 'alerts.yml'), stringify(rules));
const job = {
  job_name: 'praetor',
  metrics_path: '/v1/agent/metrics',
  static_configs: [{ targets: agents.map(({ host }) => `${host}:${PORTS.http}`) }],
};
const settings = { global: { scrape_interval: '1s', evaluation_interval: '1s' }, rule_files: ['alerts.yml'] };
writeFileSync(join(cwd, 'prometheus.yml'), stringify({ ...settings, scrape_configs: [job] }));
programFor(t, ['prometheus', '--web.listen-address=127.0.0.1:9090'], { cwd });
const prometheus = httpClient('http://127.0.0.1:9090');
const query = async (expr) =>
  (await must(prometheus.get(`/api/v1/query?query=${encodeURIComponent(expr)}`))).json.data.result;
const hasData = async (expr) => (await query(expr)).some(({ value }) => value[1] !== 'NaN');
const firing = async () => (await prometheus.get('/api/v1/alerts')).json.data.alerts;

async function doctor(agent = client) {
  const { code, stdout } = await agent.cli('doctor -format json');
  return { code, ...JSON.parse(stdout) };
}

/** Resolves to the alert and the doctor's problem, once those and the log all show it. */
async function expectTrouble(t, { alert, check, loggedBy, text, doctorOn }) {
  const fired = await eventually(async () => (await firing()).find(({ labels }) => labels.alertname === alert));
  const logged = new RegExp(`"level":"(warn|error)".*"problem":"${check}".*${text.source}`, 'i');
  for (const agent of loggedBy) await eventually(() => logged.test(agent.log));
  const { code, problem } = await eventually(async () => {
    const { code, Problems } = await doctor(doctorOn);
    const problem = Problems.find(({ Check, Summary }) => Check === check && text.test(Summary));
    return problem && { code, problem };
  });
  t.equal(code, 2, `${alert}: ${problem.Summary}`);
  return { fired, problem };
}

async function expectEnd(alert, check, agent) {
  await eventually(() => agent.log.includes(`"resolved":"${check}"`));
  await eventually(async () => (await firing()).every(({ labels }) => labels.alertname !== alert));
}

/** Repeats a request until the test ends, or until the function that it returns is called. */
function keep(t, request, callers = 1) {
  let isStopped = false;
  const loops = Array.from({ length: callers }, async () => {
    while (!isStopped) await request().catch(() => sleep(100));
  });
  const stop = () => {
    isStopped = true;
    return Promise.all(loops);
  };
  t.teardown(stop);
  return stop;
}

t.test('a healthy cluster raises nothing, and fills every panel of the dashboard', async (t) => {
  const { http } = client;
  const dig = (...question) => launch('dig', ['-p', `${PORTS.dns}`, `@${client.host}`, ...question]).exited;
  await must(http.get('/v1/connect/ca/roots'));
  await must(http.get('/v1/snapshot'));
  let round = 0;
  const stop = keep(t, async () => {
    await http.put('/v1/kv/app/colour', `${round++}`);
    for (const _ of [1, 2]) await http.get('/v1/kv/app/colour');
    await http.put('/v1/txn', [setOp('app/size', `${round}`)]);
    await http.put('/v1/catalog/register', { Node: 'external', Address: '192.0.2.1' });
    await http.put('/v1/catalog/deregister', { Node: 'external' });
    const session = (await http.put('/v1/session/create', { TTL: '10s' })).json.ID;
    for (const verb of ['renew', 'destroy']) await http.put(`/v1/session/${verb}/${session}`);
    await http.del(`/v1/acl/token/${(await http.put('/v1/acl/token', {})).json.AccessorID}`);
    await http.del(
      `/v1/query/${(await http.send('POST', '/v1/query', { Name: 'q', Service: { Service: 'web' } })).json.ID}`,
    );
    await http.get('/v1/kv/app/colour?token=anonymous');
    await Promise.all([dig('consul.service.consul'), dig('-x', client.host), sleep(500)]);
  });
  await eventually(async () => (await query('up == 1')).length === agents.length);

  const { panels } = JSON.parse(readFileSync(inRepository('deploy/monitoring/dashboard.json'), 'utf8'));
  const own = panels.flatMap(({ targets = [] }) =>
    targets.map(({ expr }) => expr.replaceAll('$job', 'praetor').replaceAll('$__rate_interval', '30s')),
  );
  // These three measure what a healthy cluster does not do.
  const idle = ['raft.rpc.installSnapshot', 'session_ttl.invalidate', 'rpc.rate_limit.exceeded'];
  const consuls = Object.keys(CONSUL_METRICS).flatMap((name) =>
    idle.includes(name) ? [] : prometheusName(`consul.${name}`),
  );
  let empty = [...own, ...consuls];
  await eventually(async () => {
    const found = await Promise.all(empty.map(hasData));
    empty = empty.filter((_, n) => !found[n]);
    return empty.length === 0 || sleep(1000);
  }).catch(() => {});
  t.strictSame(empty, []);
  await stop();

  const { groups } = (await prometheus.get('/api/v1/rules')).json.data;
  t.strictSame([...new Set(groups[0].rules.map(({ health }) => health))], ['ok']);
  t.strictSame(await query('max_over_time(ALERTS[10m])'), []);
  t.match(await doctor(), { code: 0, Healthy: true, Problems: { length: 0 }, Servers: { length: 3 } });
});

t.test('an expiring certificate', async (t) => {
  const [server] = cluster.servers;
  install('dc1-server-consul-1');
  await must(server.http.put('/v1/agent/reload'));
  const alert = 'PraetorCertificateExpiring';
  await expectTrouble(t, {
    alert,
    check: 'certificate',
    loggedBy: [server],
    text: /current.pem of s1 expires in 4\d hours/,
  });
  t.ok(await hasData('consul_agent_tls_cert_expiry < 2 * 86400'));
  install('dc1-server-consul-0');
  await must(server.http.put('/v1/agent/reload'));
  await expectEnd(alert, 'certificate', server);
});

t.test('a nearly full quota', async (t) => {
  const value = 'v'.repeat(2 ** 19);
  for (let n = 0; n * value.length < 0.85 * QUOTA_BYTES; n++) await must(client.http.put(`/v1/kv/large/${n}`, value));
  const alert = 'PraetorStateNearQuota';
  await expectTrouble(t, { alert, check: 'quota', loggedBy: cluster.servers, text: /state is at 8\d% of its quota/ });
  await must(client.http.del('/v1/kv/large/?recurse'));
  await expectEnd(alert, 'quota', cluster.servers[0]);
});

t.test('a flooding client, behind a client agent', async (t) => {
  await must(client.http.put('/v1/catalog/register', { Node: 'big', Address: '192.0.2.2' }));
  for (let batch = 0; batch < 50; batch++) {
    const operation = (_, n) => ({
      Service: { Verb: 'set', Node: 'big', Service: { ID: `w${batch}-${n}`, Service: 'web' } },
    });
    await must(client.http.put('/v1/txn', Array.from({ length: 60 }, operation)));
  }
  const localAddress = `${cluster.subnet}.200`;
  const agent = new Agent({ keepAlive: true });
  let n = 0;
  const request = () =>
    new Promise((resolve, reject) => {
      const url = `${client.url}/v1/catalog/service/web?filter=${encodeURIComponent(`ServiceID == "${n++}"`)}`;
      get(url, { agent, localAddress }, (response) => response.resume().on('end', resolve)).on('error', reject);
    });
  const stop = keep(t, request, 16);
  const alert = 'PraetorSaturated';
  const text = new RegExp(`busy \\d+% of the time. The busiest source is ${localAddress} through the agent c1`);
  const { problem } = await expectTrouble(t, { alert, check: 'saturation', loggedBy: [], text });
  const server = cluster.servers.find(({ name }) => name === problem.Node);
  t.match(server.log, text);
  const { stdout } = await client.cli('operator top');
  t.match(stdout, new RegExp(`SOURCE.*\\n${localAddress} +c1 `));
  t.match(stdout, /ROUTE.*\nGET \/v1\/catalog\/service\//);
  await stop();
  agent.destroy();
  await expectEnd(alert, 'saturation', server);
});

t.test('a follower with a slow disk', async (t) => {
  const [follower] = (await cluster.settled()).followers;
  const leader = await cluster.leader();
  const delay = ['-e', 'trace=fsync,fdatasync', '-e', 'inject=fsync,fdatasync:delay_enter=4s'];
  const strace = programFor(t, ['strace', '-f', '-qq', '-o', '/dev/null', ...delay, '-p', `${follower.etcdPid}`]);
  let n = 0;
  keep(t, () => leader.http.put('/v1/kv/counter', `${n++}`).then(() => sleep(50)));
  const { fired, problem } = await expectTrouble(t, {
    alert: 'PraetorSlowDisk',
    check: 'slow-disk',
    loggedBy: [follower],
    text: /disk is slow: it takes [\d.]+ s to sync/,
  });
  t.equal(problem.Node, follower.name);
  t.equal(fired.labels.instance, `${follower.host}:${PORTS.http}`);
  const text = new RegExp(`follower ${follower.name} is [\\d.]+ s behind`);
  const lag = await expectTrouble(t, {
    alert: 'PraetorFollowerLagging',
    check: 'follower-lag',
    loggedBy: [leader],
    text,
  });
  t.equal(lag.fired.labels.server, follower.name);
  await strace.stop('SIGTERM');
  await expectEnd('PraetorFollowerLagging', 'follower-lag', leader);
});

t.test('a dead server, and then a lost quorum', async (t) => {
  const { leader, followers } = await cluster.settled();
  const [dead, survivor] = followers;
  await dead.stop();
  const text = new RegExp(`server ${dead.name} has failed`);
  await expectTrouble(t, { alert: 'PraetorServerFailed', check: 'failed-server', loggedBy: [leader, client], text });
  await expectTrouble(t, {
    alert: 'PraetorNoSpareServer',
    check: 'spare-servers',
    loggedBy: [leader],
    text: /no server to spare/,
  });

  await leader.stop();
  await expectTrouble(t, { alert: 'PraetorQuorumLost', check: 'quorum', loggedBy: [survivor], text: /quorum is lost/ });
  await expectTrouble(t, {
    alert: 'PraetorNoLeader',
    check: 'leader',
    loggedBy: [survivor, client],
    text: /no leader/,
  });
  for (const { http } of [survivor, client]) {
    const statuses = await Promise.all(
      ['/livez', '/readyz', '/readyz?stale'].map(async (path) => (await http.get(path)).status),
    );
    t.strictSame(statuses, [200, 503, 200]);
  }

  // A server that starts during the outage finds that out too.
  await survivor.stop();
  survivor.log = '';
  await survivor.start();
  await eventually(() => survivor.log.includes('the quorum is lost'));

  await leader.start();
  await expectEnd('PraetorQuorumLost', 'quorum', survivor);
  await expectEnd('PraetorNoLeader', 'leader', client);
  t.equal((await client.http.get('/readyz')).status, 200);
  for (const { log } of agents) t.notMatch(log, ROOT);
});
