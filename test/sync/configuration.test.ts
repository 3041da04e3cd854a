import t from 'tap';
import { readLayers } from '../../internal/lib/config/layers.js';
import { loadSyncConfig } from '../../internal/sync/config/config.js';
import { freePort } from '../support/loopback.js';
import { onKey, onServices, siteFor } from '../support/sync.js';

const { write, task, start, daemon, terraform, root } = siteFor(t, `http://127.0.0.1:${await freePort()}`);
const load = async (text, name = 'c.hcl', warn = () => {}) =>
  loadSyncConfig(await readLayers({ paths: [write(name, text)], allowsNull: true }), warn);
const inline = (settings) => `task { name = "a" module = "m" ${settings.replaceAll('\n', ' ')} }`;
const KEY = onKey('k');

t.test('a fault is refused with its file and line', async (t) => {
  const faults = [
    [inline(''), /exactly one condition/],
    [inline(`${KEY} ${onServices('web')}`), /exactly one condition/],
    [inline(`${KEY} modul = "x"`), /unknown key "task.modul"/],
    [inline(`${KEY} name = "1st"`), /must start with a letter/],
    [inline(`${KEY} module = ""`), /needs a module/],
    [inline('condition "weather" {}'), /unknown key "condition.weather"/],
    [inline('condition "services" { names = ["a"] regexp = "a" }'), /either names or a regexp/],
    [inline('condition "services" { regexp = "(" }'), /regexp/],
    [inline('condition "services" { names = ["a"] filter = "Nonsense == 1" }'), /filter/],
    [inline('condition "catalog-services" {}'), /needs a regexp/],
    [inline('condition "consul-kv" {}'), /needs a path/],
    [inline('condition "schedule" { cron = "soon" }'), /not a cron expression/],
    [inline(`${KEY} module = "./m" version = "1"`), /not a local one/],
    ['consul { address = "http://a:1" tls { enabled = true } }', /its address is http/],
    [
      'high_availability { cluster { name = "a" } } driver "terraform" { backend "consul" { lock = false } }',
      /lock cannot/,
    ],
    [inline(`${KEY} module_input "consul-kv" { path = "k" }`), /not both/],
    [inline(`${onServices('a')} module_input "services" { names = ["b"] }`), /from one of/],
    [inline(`${KEY} variable_files = ["${root}/absent"]`), /cannot be read/],
    [inline(`${KEY} variables { services = "x" }`), /reserved/],
    [inline(`${KEY} variables { id = 12345678901234567890 }`), /would lose digits/],
    [inline(`${KEY} providers = ["acme.b"]`), /no terraform_provider/],
    [inline(`${KEY} terraform_version = "1.0.0"`), /for the driver "terraform-cloud"/],
    [`${inline(KEY)} ${inline(KEY)}`, /defined twice/],
    [`${inline(`${KEY} working_dir = "w"`)} ${inline(`${KEY} name = "b" working_dir = "./w"`)}`, /same working_dir/],
    ['buffer_period { min = "9s" max = "1s" }', /above its max/],
    ['tls { enabled = true }', /needs a cert/],
    ['consul { address = "a b/c" }', /HOST:PORT/],
    ['high_availability { instance { address = "a" } }', /needs a name/],
    ['high_availability { cluster { name = "a" storage "consul" { session_ttl = "2h" } } }', /100ms to 1h/],
    ['high_availability { cluster { name = "a" } } driver "terraform" { backend "local" {} }', /cannot be "local"/],
    ['terraform_provider "a" { auto_commit = true }', /auto_commit is not supported/],
    ['terraform_provider "a" { token = "{{ file \\"x\\" }}" }', /a template is/],
  ];
  for (const [text, message] of faults)
    await t.rejects(load(`\n\n${text}`), { message: new RegExp(`c\\.hcl:3:\\d+: .*${message.source}`) }, text);
  const variables = write('bad.tfvars', 'a = 1\nb = var.a\n');
  await t.rejects(load(inline(`${KEY} variable_files = ["${variables}"]`)), /bad\.tfvars:2:5/);
  await t.rejects(load('{\n"task": [{ "name": "a" }] }', 'c.json'), /c\.json:2:10/);
});

t.test('a variable file means what it does to Terraform, or is refused', async (t) => {
  const read = async (text) => (await load(inline(`${KEY} variable_files = ["${write('v.tfvars', text)}"]`))).tasks[0];
  const { data } = await read('a = { 80 = "http", k = { x = 1 }, k = { y = 010 }, "$\u0024{k}" = 0.250 }');
  t.same(data.variables, { a: { 80: 'http', k: { y: 10 }, '\u0024{k}': 0.25 } });
  await t.rejects(read('a = [1]\na = [2]'), /v\.tfvars:2:1: the variable "a" is set twice/);
  await t.rejects(read('a = 0.12345678901234567890123'), /cannot be kept exactly/);
  for (const text of ['\u0024{var.x}', '%{ if true }x%{ endif }'])
    await t.rejects(read(`a = "${text}"`), /not evaluated/);
});

t.test('what does not count in a task draws a warning', async (t) => {
  const warnings = [];
  const task = inline(
    'condition "schedule" { cron = "0 0 * January Monday 2020" } buffer_period { min = "1s" } services = ["web"]',
  );
  const { tasks } = await load(`service { name = "web" id = "far" } ${task}`, 'c.hcl', (text) => warnings.push(text));
  t.match(warnings, [/c\.hcl:1:\d+: buffer_period has no effect/, /since it has an id/, /never comes again/]);
  t.equal(tasks[0].data.bufferPeriod, undefined);
});

t.test('a module that is a directory here is local for every daemon', async (t) => {
  const moduleOf = async (module) => (await load(inline(`${KEY} module = "${module}"`))).tasks[0].data.module;
  t.strictSame(
    [await moduleOf('internal/sync/api'), await moduleOf('acme/pool/x')],
    ['./internal/sync/api', 'acme/pool/x'],
  );
});

t.test('JSON says the same as HCL', async (t) => {
  const hcl = await load(`terraform_provider "acme" { region = "north" }
    ${inline(`providers = ["acme"] ${KEY} module_input "services" { names = ["web"] }`)}`);
  const parts = { condition: { 'consul-kv': { path: 'k' } }, module_input: [{ services: { names: ['web'] } }] };
  const json = {
    terraform_provider: [{ acme: { region: 'north' } }],
    task: [{ name: 'a', module: 'm', providers: ['acme'], ...parts }],
  };
  t.strictSame(await load(JSON.stringify(json), 'c.json'), hcl);
});

t.test('defaults, null, and keys that have no effect', async (t) => {
  const warnings = [];
  const text = 'log_level = "ERR"\nconsul { token = null }\nsyslog { enabled = true }';
  t.has(await load(text, 'c.hcl', (warning) => warnings.push(warning)), {
    port: 8558,
    bind: '127.0.0.1',
    logLevel: 'error',
    buffer: { enabled: true, minMs: 5000, maxMs: 20_000 },
  });
  t.match(warnings, [/c\.hcl:3:8: syslog has no effect/]);
  t.equal((await load('consul { service_registration { address = "192.0.2.1" } }')).bind, '0.0.0.0');
});

t.test('nothing runs beside a bad task, or without the Terraform that is asked for', async (t) => {
  const { code, stderr } = await start(task('good', KEY) + task('bad'), ['-once']).exited;
  t.match({ code, stderr }, { code: 1, stderr: /sync-1\.hcl:\d+:\d+: a task needs exactly one condition/ });
  await t.rejects(daemon('driver "terraform" { version = "1.0.0" }'), /is 1\.2\.3\. None is ever downloaded/);
  await t.rejects(daemon(`driver "terraform" { path = "${root}" }`), /neither terraform nor tofu/);
  t.strictSame(terraform.calls(), []);
});
