import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { parseHcl } from '../../internal/lib/hcl/parse.js';
import { systemClock } from '../../internal/lib/time/clock.js';
import { loadSyncConfig } from '../../internal/sync/config/config.js';
import { openCloudDriver } from '../../internal/sync/drivers/cloud.js';
import { Secrets } from '../../internal/sync/secrets.js';
import { waitFor } from '../../sdk/testing.js';
import { praetor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { scratchDirectory, serverFor } from '../support/server.js';
import { cloudFor, TOKEN } from '../support/terraform-cloud.js';
import { makePki } from '../support/tls.js';

// They would override the stand-in's address.
for (const name of ['TFC_HOSTNAME', 'TFC_ORGANIZATION', 'TFC_TOKEN']) delete process.env[name];

const TEMPLATE = `\${file("/x")} %{ if true }`;
const LIFETIME = new AbortController().signal;

function configText(cloud, { driver = '', task = '', module = 'acme/firewall/x', ...given } = {}) {
  const { hostname = `http://${cloud.address}`, organization = 'acme', token = TOKEN } = given;
  return `driver "terraform-cloud" {
      hostname = "${hostname}"
      organization = "${organization}"
      token = ${JSON.stringify(token)}
      ${driver}
    }
    task {
      name = "web"
      module = "${module}"
      condition "services" { names = ["web"] }
      ${task}
    }`;
}

/** Its clock hurries, and notes the pauses that were asked of it. */
async function driverFor(cloud, settings = {}) {
  const config = loadSyncConfig([parseHcl({ name: 'sync.hcl', text: configText(cloud, settings) })], () => {});
  const [pauses, warnings, secrets] = [[], [], new Secrets(undefined, config.vault)];
  const log = { info() {}, warn: (_, message) => warnings.push(message), child: () => log };
  const after = (ms, callback) => {
    pauses.push(ms);
    return systemClock.after(1, callback);
  };
  const driver = await openCloudDriver(config.driver, secrets, log, { ...systemClock, after });
  const job = (more) => ({ ...config.tasks[0], inputs: { services: {} }, providers: new Map(), env: {}, ...more });
  return {
    pauses,
    warnings,
    secrets,
    apply: (more = {}, signal = LIFETIME) => driver.apply(job(more), signal),
    plan: () => driver.plan(job({}), LIFETIME),
  };
}

const applyWith = async (cloud, settings) => (await driverFor(cloud, settings)).apply();
const statuses = (cloud) => cloud.runs.map(({ status }) => status);
const jsonIn = (version, path) => JSON.parse(version.files[path].text);
const writesTo = (cloud) => cloud.calls.filter((call) => !call.startsWith('GET'));

function directoryWith(files) {
  const directory = scratchDirectory();
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, path)), { recursive: true });
    writeFileSync(join(directory, path), text, { mode: path.endsWith('.sh') ? 0o700 : 0o600 });
  }
  return directory;
}

t.test('sync start -once applies the catalog, and shows no secret when a run fails', async (t) => {
  const [cloud, server] = [await cloudFor(t), await serverFor(t)];
  const service = { Service: 'web', Port: 80, Meta: { note: TEMPLATE } };
  await must(server.http.put('/v1/catalog/register', { Node: 'n1', Address: '10.0.0.1', Service: service }));
  await must(server.http.put('/v1/kv/cloud/token', `${TOKEN}\n`));
  const text = `${configText(cloud, { token: '{{ key "cloud/token" }}', module: './fw', task: 'providers = ["fw"]' })}
    consul { address = "${server.url}" }
    terraform_provider "fw" {
      password = "hunter22"
      task_env { FW_KEY = "open-sesame" }
    }`;
  const cwd = directoryWith({ 'sync.hcl': text, 'fw/main.tf': 'variable "services" {}' });
  const once = () => praetor(['sync', 'start', '-once', '-config-file=sync.hcl'], { cwd });
  t.match(await once(), { code: 0, stdout: `/app/acme/workspaces/web/runs/${cloud.runs[0]?.id}` });
  t.same(statuses(cloud), ['applied']);
  const { sync_services: services } = jsonIn(cloud.versions[0], 'inputs.auto.tfvars.json');
  t.match(Object.values(services), [{ name: 'web', port: 80, meta: { note: TEMPLATE } }]);
  t.same(
    cloud.workspaces[0].vars.map(({ value }) => value),
    ['["hunter22"]', 'open-sesame'],
  );

  cloud.course = ['errored'];
  cloud.logs.plans = [`Error: hunter22 open-sesame ${TOKEN}`];
  t.match(await once(), { code: 1, stdout: 'Error: (sensitive) (sensitive) (sensitive)' });
});

t.test('a workspace is created as the driver and the task say, and once', async (t) => {
  const cloud = await cloudFor(t);
  cloud.pools = ['edge-1', 'edge-2', 'edge'].map((name) => ({ id: `apool-${name}`, name }));
  const agent = (pool) => `description = "Opens ports"
    terraform_cloud_workspace { execution_mode = "agent" ${pool} terraform_version = "1.5.7" }`;
  const driver = 'workspaces { prefix = "cts_" tags = ["Net"] tags_allowlist = ["NET"] }';
  await applyWith(cloud, { driver, task: agent('agent_pool_name = "edge"') });
  await applyWith(cloud, { driver, task: agent('agent_pool_name = "edge"') });
  t.has(cloud.workspaces[0], {
    name: 'cts_web',
    description: 'Opens ports',
    'auto-apply': true,
    'execution-mode': 'agent',
    'agent-pool-id': 'apool-edge',
    'terraform-version': '1.5.7',
  });
  t.same(
    cloud.workspaces.map((each) => each['tag-names']),
    [['source:cts', 'net']],
  );
  t.same(
    cloud.calls.filter((call) => /^PATCH|tags$/.test(call)),
    [],
  );
  t.same(statuses(cloud), ['applied', 'applied']);

  await applyWith(cloud, { driver, task: agent('agent_pool_name = "edge" agent_pool_id = "apool-edge-1"') });
  t.equal(cloud.workspaces[0]['agent-pool-id'], 'apool-edge-1', 'the ID counts above the name');
  await t.rejects(applyWith(cloud, { task: agent('agent_pool_name = "edg"') }), /has no agent pool "edg"/);
  await applyWith(cloud, { driver: 'workspace_prefix = "old"' });
  t.equal(cloud.workspaces[1].name, 'old-web');
});

t.test('a workspace that was made ready is tagged, and keeps what the task does not state', async (t) => {
  const cloud = await cloudFor(t);
  const workspace = cloud.addWorkspace('web', { description: 'Theirs', 'tag-names': ['ok'] });
  const settings = { driver: 'workspaces { tags_allowlist = ["ok", "fine"] }', task: 'terraform_version = "1.5.7"' };
  const driver = await driverFor(cloud, settings);
  await driver.plan();
  t.has(workspace, { 'terraform-version': '1.9.0' }, 'a plan changes no setting');
  t.has(cloud.runs[0].attributes, { 'terraform-version': '1.5.7' });
  await driver.apply();
  t.has(workspace, { description: 'Theirs', 'auto-apply': false, 'terraform-version': '1.5.7' });
  t.same(workspace['tag-names'], ['ok', 'source:cts']);
});

t.test('a workspace that is not meant for it is not written to', async (t) => {
  const cloud = await cloudFor(t);
  const lists = 'workspaces { tags = ["ok"] tags_allowlist = ["ok"] tags_denylist = ["frozen"] }';
  for (const [held, driver, message] of [
    [{ 'vcs-repo': { identifier: 'acme/net' } }, '', /"web" is left alone, since it is connected to version control/],
    [{ 'execution-mode': 'local' }, '', /its execution mode is local/],
    [{ 'working-directory': 'prod' }, '', /it has a working directory/],
    [{ 'tag-names': ['ok', 'frozen'] }, lists, /its tag "frozen" is in tags_denylist/],
    [{ 'tag-names': ['source:cts'] }, lists, /none of its tags is in tags_allowlist/],
    [undefined, 'workspaces { tags_allowlist = ["ok"] }', /is not created, since none of its tags/],
    [{}, '', /holds another program's configuration/],
  ]) {
    cloud.workspaces = [];
    const workspace = held && cloud.addWorkspace('web', held);
    cloud.versions = [true, true, false].map((speculative) => ({ workspace, speculative }));
    await t.rejects(applyWith(cloud, { driver }), message);
  }
  t.same(writesTo(cloud), []);
  cloud.workspaces[0]['tag-names'].push('source:cts');
  await t.resolves(applyWith(cloud, {}), 'until it is handed over');
});

t.test('the archive holds the root module, the inputs as text and a local module', async (t) => {
  const cloud = await cloudFor(t);
  const long = `sub/${'é'.repeat(120)}.tf`;
  const unwanted = { '.git/config': '', '.terraform/x': '', 'terraform.tfstate': '' };
  const module = directoryWith({ 'main.tf': 'a', 'run.sh': 'b', [long]: 'c', ...unwanted });
  symlinkSync(join(directoryWith({ 'shared.tf': 'd' }), 'shared.tf'), join(module, 'linked.tf'));
  const driver = await driverFor(cloud, { module, task: 'variables { zone = "dmz" }' });
  const inputs = { services: {}, consul_kv: { [TEMPLATE]: TEMPLATE } };
  await driver.apply({ inputs });
  const [version] = cloud.versions;
  const { 'main.tf.json': _, 'inputs.auto.tfvars.json': __, ...packed } = version.files;
  t.same(packed, {
    'module/linked.tf': { mode: 0o644, text: 'd' },
    'module/main.tf': { mode: 0o644, text: 'a' },
    'module/run.sh': { mode: 0o755, text: 'b' },
    [`module/${long}`]: { mode: 0o644, text: 'c' },
  });
  const values = { sync_zone: 'dmz', sync_services: {}, sync_consul_kv: inputs.consul_kv };
  t.same(jsonIn(version, 'inputs.auto.tfvars.json'), values, 'under names that no variable left by CTS overrides');
  const main = jsonIn(version, 'main.tf.json');
  t.same(Object.keys(main.variable), Object.keys(values));
  t.has(main.module.web, { source: './module', zone: `\${var.sync_zone}`, consul_kv: `\${var.sync_consul_kv}` });

  const required = 'required_providers { fw = { source = "acme/fw" } }';
  await applyWith(cloud, { driver: required, task: 'version = "1.2.0" providers = ["fw"]' });
  t.same(Object.keys(cloud.versions[1].files), ['main.tf.json', 'inputs.auto.tfvars.json']);
  t.has(jsonIn(cloud.versions[1], 'main.tf.json'), {
    terraform: { required_providers: { fw: { source: 'acme/fw' } } },
    module: { web: { source: 'acme/firewall/x', version: '1.2.0' } },
  });
});

t.test("providers' values and task_env are sensitive variables, and go when the task drops them", async (t) => {
  const cloud = await cloudFor(t);
  const driver = await driverFor(cloud);
  const password = `hunter22 ${TEMPLATE} $\${ \\ \b\n`;
  const providers = new Map([['fw', { password, port: 443 }]]);
  await driver.apply({ providers, env: { A: 'open-sesame', B: TEMPLATE } });
  const { vars } = cloud.workspaces[0];
  t.has(vars, [
    { key: 'provider_settings', category: 'terraform', hcl: true, sensitive: true },
    { key: 'A', category: 'env', hcl: false, sensitive: true, value: 'open-sesame' },
    { key: 'B', category: 'env', hcl: false, sensitive: true, value: TEMPLATE },
  ]);
  t.same(JSON.parse(vars[0].value), [password, 443]);
  t.notMatch(vars[0].value, /[$%]\{|\\b/);
  t.equal(driver.secrets.redact(vars[0].value), '["(sensitive)", 443]');
  t.notMatch(JSON.stringify(cloud.versions[0].files), /hunter22|open-sesame/);

  vars.push({ id: 'var-theirs', key: 'C', category: 'env', value: 'by hand' });
  await driver.apply({ env: { B: 'new' } });
  t.same(
    vars.map(({ key, value }) => `${key}=${value}`),
    ['B=new', 'C=by hand'],
  );
  await t.rejects(driver.apply({ env: { PEM: 'a\nb' } }), /"PEM" cannot be set: .*422.*cannot contain newlines/);
});

t.test('a run that awaits approval is left for a person, until a newer one takes its place', async (t) => {
  const cloud = await cloudFor(t);
  const workspace = cloud.addWorkspace('web');
  const driver = await driverFor(cloud);
  await driver.apply();
  t.match(driver.warnings, [/awaits approval/]);
  await driver.plan();
  t.same(statuses(cloud), ['planned', 'planned_and_finished'], 'a plan discards nothing');
  await driver.apply();
  t.same(statuses(cloud), ['discarded', 'planned_and_finished', 'planned']);

  cloud.runs = [];
  const left = cloud.addRun(workspace, ['planning']);
  cloud.intercept = (call) => void (call === 'POST runs' && Object.assign(left, { status: 'planned' }));
  cloud.course = ['policy_override'];
  await driver.apply();
  t.same(statuses(cloud), ['discarded', 'policy_override'], 'nor does one that pauses later block it');

  cloud.course = ['applied'];
  cloud.intercept = (call) => void (call.endsWith('/discard') && Object.assign(cloud.runs[1], { status: 'applied' }));
  await driver.apply();
  t.same(statuses(cloud), ['discarded', 'applied', 'applied'], 'one may be approved at the last moment');
});

t.test('a plan is speculative, and gives its whole log as plain text', async (t) => {
  const cloud = await cloudFor(t);
  const driver = await driverFor(cloud);
  const start = '\x02\x1b[1mTerraform v1.9.0\x1b[0m\n';
  cloud.logs.plans = [start, `${start}{"@level":"info","@message":"Plan: 1 to add"}\n{ no event\n\x03`];
  t.same(await driver.plan(), { hasChanges: true, text: 'Terraform v1.9.0\nPlan: 1 to add\n{ no event\n' });
  t.equal(cloud.versions[0].speculative, true);
  t.same(
    cloud.storeHeaders.map(({ authorization }) => authorization ?? 'none'),
    ['none', 'none', 'none'],
  );
  cloud.intercept = () => void Object.assign(cloud.runs[1] ?? {}, { hasChanges: false });
  t.equal((await driver.plan()).hasChanges, false);
});

t.test('a run that fails rejects with the end of the log of the phase that failed', async (t) => {
  const cloud = await cloudFor(t);
  const driver = await driverFor(cloud);
  const event = { '@message': 'Error: no route', diagnostic: { detail: 'The firewall is down.' } };
  cloud.logs = { plans: ['Error: bad module'], applies: [`first\n${'more\n'.repeat(99)}${JSON.stringify(event)}\n`] };
  cloud.course = ['planning', 'errored'];
  await t.rejects(driver.apply(), /workspaces\/web\/runs\/run-\d+ has ended as errored:\nError: bad module$/);
  await t.rejects(driver.plan(), /Error: bad module$/);
  cloud.course = ['applying', 'errored'];
  await t.rejects(driver.apply(), /errored:\n(more\n)+Error: no route\nThe firewall is down\.$/);
  cloud.intercept = (call) => call.startsWith('GET applies') && { status: 500 };
  await t.rejects(driver.apply(), /errored:\nits log cannot be read/);
  cloud.course = ['discarded'];
  await t.rejects(driver.apply(), /has ended as discarded$/);
  const refused = { content: { data: { attributes: { status: 'errored', 'error-message': 'too large' } } } };
  cloud.intercept = (call) => call.startsWith('GET configuration-versions') && refused;
  await t.rejects(driver.apply(), /has not taken the configuration cv-\d+: too large/);
});

t.test('an abort stops the run, even one that is just being queued', async (t) => {
  const cloud = await cloudFor(t);
  const driver = await driverFor(cloud);
  const [atWork, queuing] = [new AbortController(), new AbortController()];
  cloud.course = ['applying'];
  const applying = t.rejects(driver.apply({}, atWork.signal), { name: 'AbortError' });
  await waitFor(() => cloud.runs[0]?.status === 'applying');
  atWork.abort();
  await applying;
  cloud.course = ['pending'];
  cloud.intercept = (call) => void (call === 'POST runs' && queuing.abort());
  await t.rejects(driver.apply({}, queuing.signal), { name: 'AbortError' });
  t.same(statuses(cloud), ['canceled', 'discarded']);
});

t.test('it waits as long as a rate limit asks, and follows a run through a short outage', async (t) => {
  const cloud = await cloudFor(t);
  const driver = await driverFor(cloud);
  const limits = [{ 'X-RateLimit-Reset': '7.5' }, { 'Retry-After': '20' }].map((headers) => ({ status: 429, headers }));
  const outage = [{ status: 502 }, { status: 503 }];
  cloud.intercept = (call) => (call === 'POST runs' ? limits.shift() : call.startsWith('GET runs') && outage.shift());
  await driver.apply();
  t.same(statuses(cloud), ['applied']);
  t.same(
    driver.pauses.filter((ms) => ms >= 7500).map((ms) => ms >= 20_000),
    [false, true],
  );
  cloud.intercept = (call) => call.startsWith('GET runs') && { status: 503 };
  await t.rejects(driver.apply(), /answered 503 to GET \/api\/v2\/runs/);
  cloud.intercept = () => ({ status: 429 });
  await t.rejects(driver.apply(), /answered 429 .* longer buffer periods/);
});

t.test('the token is read anew for each run', async (t) => {
  const cloud = await cloudFor(t);
  const driver = await driverFor(cloud, { token: '{{ env "CLOUD_TEST_TOKEN" }}' });
  await t.rejects(driver.apply(), /token is empty/);
  for (const token of ['first-token', 'second-token']) {
    process.env.CLOUD_TEST_TOKEN = cloud.token = token;
    await driver.apply();
  }
  t.equal(driver.secrets.redact('first-token second-token'), '(sensitive) (sensitive)');
});

t.test('a wrong setting gets an error that names it', async (t) => {
  const cloud = await cloudFor(t);
  for (const [settings, message] of [
    [{ token: 'wrong' }, /answered 401 .* Check the driver's token/],
    [{ organization: 'other' }, /answered 404 to POST .*other.* Check the driver's organization/],
    [{ hostname: `${cloud.address}/app/acme` }, /sync\.hcl.*hostname must be/],
    [{ hostname: `ftp://${cloud.address}` }, /hostname must be/],
    [{ driver: 'tls { verify = false }' }, /http:\/\/ cannot have tls/],
    [{ driver: 'workspaces { tags = ["a"] tags_denylist = ["A"] }' }, /"a", so it cannot be in tags_denylist/],
  ])
    await t.rejects(applyWith(cloud, settings), message);
  cloud.intercept = () => ({ content: '<html>' });
  await t.rejects(applyWith(cloud, {}), /does not answer as Terraform Cloud does, so check the driver's hostname/);
});

t.test('a hostname with no scheme is reached over TLS, as the tls block says', async (t) => {
  const pki = await makePki('-server');
  const stem = 'dc1-server-consul-0';
  const cloud = await cloudFor(t, { ...pki.identity(stem), ca: pki.ca, requestCert: true });
  const identity = `cert = "${pki.path(stem)}" key = "${pki.path(`${stem}-key`)}"`;
  const authority = `ca_cert = "${pki.path('consul-agent-ca')}"`;
  const over = (tls) => applyWith(cloud, { hostname: cloud.address, driver: `tls { ${tls} }` });
  await t.resolves(over(`${authority} ${identity} server_name = "server.dc1.consul"`));
  await t.resolves(over(`${identity} verify = false`));
  await t.rejects(over(identity), /cannot reach Terraform Cloud at https:.*certificate.*hostname and tls/);
  await t.rejects(over(authority), /cannot reach/);
  await t.rejects(over(`${authority} ${identity} server_name = "other"`), /altnames/);
  await t.rejects(over(`${authority} ${identity} enabled = false`), /certificate/);
});
