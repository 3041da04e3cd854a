import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { loadConfig } from '../../internal/config/config.js';
import { readLayers } from '../../internal/lib/config/layers.js';
import { MAX_SERIES, Metrics } from '../../internal/telemetry/metrics.js';
import { publishedMetrics } from '../../internal/telemetry/naming.js';
import { waitFor } from '../../sdk/testing.js';
import { instance, must, register } from '../support/discovery.js';
import { setOp } from '../support/http.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const PROMETHEUS = 'prometheus_retention_time = "1m"';
const scrape = async (http) => (await must(http.get('/v1/agent/metrics?format=prometheus'))).text;

async function udpSink(t) {
  const lines = [];
  const socket = createSocket('udp4').on('message', (packet) => lines.push(...packet.toString().trim().split('\n')));
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  t.teardown(() => socket.close());
  return {
    address: `127.0.0.1:${socket.address().port}`,
    receives: (pattern) => waitFor(() => lines.find((line) => pattern.test(line)), 30_000),
    lines,
  };
}

t.test("timers are summaries with Consul's labels, and the released histograms keep their buckets", async (t) => {
  const { http } = await serverFor(t, { config: `telemetry { ${PROMETHEUS} }` });
  for (const key of ['a', 'b/c']) await must(http.put(`/v1/kv/${key}`, 'v'));
  for (let n = 0; n < 3; n++) await http.get('/v1/health/service/web');
  await http.get('/v1/kv/a?index=x');
  await http.get('/v1/no/such/route');
  await register(http, 'n1', instance('web', 'passing'));
  await http.put('/v1/txn', [setOp('rolled-back', 'v'), { KV: { Verb: 'get', Key: 'absent' } }]);
  const text = await scrape(http);
  for (const line of [
    '# TYPE consul_kvs_apply summary',
    'consul_kvs_apply_count 2',
    /^consul_kvs_apply\{quantile="0.99"\} \d/m,
    /^consul_session_renew\{quantile="0.5"\} NaN/im,
    'consul_api_http_count{method="PUT",path="v1_kv_"} 2',
    'consul_api_http_count{method="GET",path="v1_health_service_"} 3',
    'consul_api_http_count{method="GET",path="other"} 1',
    'consul_command_time_count{command="txn.apply"} 1',
    'consul_request_errors{protocol="http",status="400"} 1',
    'consul_state_kv_entries{datacenter="dc1"} 2',
    /^consul_query_cache_hits [2-9]/m,
    '# TYPE consul_raft_commitTime summary',
    /^consul_raft_commitTime_bucket\{le="\+Inf"\} [1-9]/m,
    /^consul_controller_reconcile_time_bucket\{controller="catalog\/health",le="2.5"\} \d/m,
    'consul_raft_state_leader 1',
  ])
    t.match(text, line);
});

t.test('quantiles are close, and labels are bounded', async (t) => {
  const metrics = new Metrics({ keepsQuantiles: true });
  const timer = metrics.timer('kvs.apply');
  for (let ms = 1; ms <= 1000; ms++) timer.add(ms);
  for (const [n, value] of timer.quantiles([0.5, 0.99]).entries())
    t.ok(value >= [500, 990][n] && value <= 1.07 * [500, 990][n], `${value}`);
  for (let n = 0; n < 2000; n++) metrics.timer('command.time', { command: `c${n}` }).add(1);
  t.match(metrics.seriesOf('command.time'), {
    length: MAX_SERIES + 1,
    [MAX_SERIES]: { labels: { command: 'other' }, count: 1500 },
  });
});

t.test('the longest matching rule of the filter decides, and blocking wins a tie', async (t) => {
  const names = (filter) => publishedMetrics('c', { allowed: [], blocked: [], ...filter }).map(({ name }) => name);
  t.strictSame(names({ allowsOthers: false }), []);
  const rules = { allowed: ['c.raft.state', 'c.kvs', 'c.txn'], blocked: ['c.raft', 'c.raft.state.c', 'c.txn'] };
  t.strictSame(names({ ...rules, allowsOthers: false }), ['kvs.apply', 'raft.state.leader']);
  t.ok(names({ ...rules, allowsOthers: true }).includes('api.http'));
});

t.test('statsd and DogStatsD get prefixed and filtered metrics, and a reload changes the filter', async (t) => {
  const [plain, dog] = [await udpSink(t), await udpSink(t)];
  const file = join(scratchDirectory(), 'filter.hcl');
  writeFileSync(file, 'telemetry { prefix_filter = ["-p.txn"] }');
  const { http, reload } = await serverFor(t, {
    configPaths: [file],
    config: `telemetry {
      ${PROMETHEUS} metrics_prefix = "p"
      statsd_address = "${plain.address}" dogstatsd_addr = "${dog.address}" dogstatsd_tags = ["env:test"]
    }`,
  });
  await must(http.put('/v1/txn', [setOp('a', 'v')]));
  await must(http.put('/v1/kv/a', 'w'));
  await plain.receives(/^p\.api\.http\.PUT\.v1_kv_:[\d.]+\|ms$/);
  await plain.receives(/^p\.raft\.apply:\d+\|c$/);
  await plain.receives(new RegExp(`^p\\.${hostname()}\\.server\\.isLeader:1\\|g$`));
  await dog.receives(/^p\.api\.http:[\d.]+\|ms\|#env:test,method:PUT,path:v1_kv_$/);
  await dog.receives(/^p\.server\.isLeader:1\|g\|#env:test$/);
  t.notMatch([...plain.lines, ...dog.lines, await scrape(http)].join('\n'), /^p.txn/m);

  writeFileSync(file, 'telemetry { filter_default = false prefix_filter = ["+p.txn"] }');
  await reload();
  await must(http.put('/v1/txn', [setOp('b', 'v')]));
  await plain.receives(/^p\.txn\.apply:/);
  t.strictSame((await scrape(http)).match(/(?<=# TYPE )\S+/g), ['p_txn_apply']);
  t.strictSame((await http.get('/v1/agent/metrics')).json.Gauges, []);
});

t.test('a setting that is wrong is refused, and one without effect is reported', async (t) => {
  const load = async (hcl) => loadConfig(await readLayers({ paths: [], fragments: [hcl] }), 'dev');
  await t.rejects(load('telemetry { statsd_address = "localhost" }'), /statsd_address must be HOST:PORT/);
  await t.rejects(load('telemetry { dogstatsd_tags = ["a|b"] }'), /dogstatsd_tags/);
  await t.rejects(load('syslog_facility = "LOCAL9"'), /syslog_facility must be one of KERN/);
  t.match((await load('log_rotate_bytes = 5 telemetry { prefix_filter = ["consul.raft"] }')).warnings, [
    /no effect without log_file/,
    /a rule starts with/,
  ]);
  t.match((await load('log_file = "/a/b" log_rotate_max_files = -1')).config.logSinks.file, {
    path: '/a/b.log',
    keptFiles: 0,
    rotateMs: 86_400_000,
  });
});
