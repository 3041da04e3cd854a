// What tools read of an agent: its version, its settings, its log and its profiles.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { Profile } from 'pprof-format';
import semver from 'semver';
import t from 'tap';
import { extract } from 'tar';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, BINARY, launch, praetor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const agent = await agentFor(t, ['-dev', '-node=me', '-node-meta=rack:r1', '-hcl', 'enable_debug = true']);
const { http } = agent;
const cli = (line) => praetor(line.split(' '), { env: { CONSUL_HTTP_ADDR: agent.address } });
await waitFor(async () => (await http.get('/v1/catalog/node/me')).json?.Node.Meta.rack);

function namesIn(bytes) {
  const { function: functions, stringTable } = Profile.decode(gunzipSync(bytes));
  return functions.map(({ name }) => stringTable.strings[name]);
}

t.test("every version is Consul's, with Praetor's as build metadata", async (t) => {
  const { Config, Member, Stats } = (await http.get('/v1/agent/self')).json;
  const { Version } = JSON.parse((await cli('version -format=json')).stdout);
  t.match(semver.parse(Config.Version), { version: '1.16.0', build: ['praetor', ...Version.split('.')] });
  t.notMatch(Config.Version, 'ent', 'Nomad would take it for Consul Enterprise');
  t.equal(Member.Tags.build, `${Config.Version}:${Config.Revision}`);
  for (const version of [
    Stats.build.version,
    (await http.get('/v1/agent/version')).json.HumanVersion,
    (await http.get('/v1/operator/autopilot/health')).json.Servers[0].Version,
    (await waitFor(async () => (await http.get('/v1/catalog/service/consul')).json[0])).ServiceMeta.version,
  ])
    t.equal(version, Config.Version);
});

t.test('/v1/agent/self has the addresses that were bound', async (t) => {
  const port = Number(agent.grpcAddress.split(':')[1]);
  t.has((await http.get('/v1/agent/self')).json, {
    DebugConfig: {
      ConnectEnabled: true,
      DNSAddrs: [`tcp://${agent.dnsAddress}`, `udp://${agent.dnsAddress}`],
      SerfAdvertiseAddrLAN: `tcp://${agent.gossip}`,
      GRPCPort: port,
    },
    Member: { Tags: { segment: '' } },
    xDS: { SupportedProxies: { envoy: ['1.26.2'] }, Ports: { Plaintext: port, TLS: -1 } },
  });
});

t.test('autopilot has a state, and its settings can be changed one by one', async (t) => {
  const { Leader, Voters, Servers } = (await http.get('/v1/operator/autopilot/state')).json;
  t.strictSame(Voters, [Leader]);
  t.has(Servers[Leader], { Name: 'me', Status: 'leader', NodeStatus: 'alive', Healthy: true, Meta: { rack: 'r1' } });
  t.match((await cli('operator autopilot state')).stdout, /^Healthy: +true\n.*Status: +leader\n.*"rack": "r1"/s);
  for (const flag of ['-cleanup-dead-servers=false', '-min-quorum=3'])
    await cli(`operator autopilot set-config ${flag}`);
  t.match((await cli('operator autopilot get-config')).stdout, /^CleanupDeadServers = false\n.*MinQuorum = 3\n/s);
});

t.test('profiles need enable_debug, and name the functions that ran', async (t) => {
  t.match(await (await serverFor(t)).http.get('/debug/pprof/heap'), { status: 404, text: 'enable_debug' });
  let profile;
  const taking = http.get('/debug/pprof/profile?seconds=2').then(({ bytes }) => (profile = bytes));
  for (let count = 0; !profile; count++) await must(http.put(`/v1/kv/${count}`, 'x'));
  t.ok(namesIn(await taking).includes('toBinary'));
  t.ok(namesIn((await http.get('/debug/pprof/heap')).bytes).length > 1);
  t.ok(namesIn((await http.get('/debug/pprof/goroutine')).bytes).includes('TCPServerWrap'));
  t.equal((await http.get('/debug/pprof/profile?seconds=0')).status, 400);
});

t.test('praetor debug collects all of it in an archive', async (t) => {
  const cwd = scratchDirectory();
  const run = launch(
    process.execPath,
    [BINARY, 'debug', `-http-addr=${agent.address}`, '-duration=2s', '-output=report'],
    { cwd },
  );
  for (let count = 0; run.code === undefined; count++)
    await must(http.put('/v1/agent/service/register', { Name: 'web', Port: count % 1000 }));
  t.strictSame([run.code, run.stderr, readdirSync(cwd)], [0, '', ['report.tar.gz']]);
  await extract({ cwd, file: join(cwd, 'report.tar.gz') });
  const files = readdirSync(join(cwd, 'report'), { recursive: true }).map((file) => file.replace(/^\d[^/]*/, 'TIME'));
  t.strictSame(
    [...new Set(files)].sort().join(' '),
    'TIME TIME/goroutine.prof TIME/heap.prof TIME/metrics.json agent.json host.json index.json members-wan.json members.json praetor.log profile.prof',
  );
  t.match(
    readFileSync(join(cwd, 'report/praetor.log'), 'utf8'),
    /\[INFO\] +the service was registered in the catalog service="web"/,
  );
  t.match(await cli('debug -capture=heap'), { code: 1, stderr: '-capture takes agent' });
});
