import t from 'tap';
import { readLayers } from '../../internal/agent/config/layers.js';
import { loadSyncConfig } from '../../internal/sync/config/config.js';
import { freePort } from '../support/programs.js';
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
    [inline('condition "schedule" { cron = "@daily" } buffer_period { min = "1s" }'), /has no buffer_period/],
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
