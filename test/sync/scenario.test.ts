// One story from a first run to a failover, for the stand-in and for the real Terraform that TERRAFORM_BIN names.
import { execFileSync } from 'node:child_process';
import { gunzipSync } from 'node:zlib';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { createSession, instance, must, register } from '../support/discovery.js';
import { serverFor } from '../support/server.js';
import { available, onKey, onServices, PATIENCE_MS, siteFor } from '../support/sync.js';

const STATE = '/v1/kv/consul-terraform-sync/terraform-env:';
const TEXT = `\${file("absent")} $\${x} %{ if true } "quoted" \\ é\n`;
const MODULE = `
  variable "services" { type = map(object({ name = string, address = string, port = number, tags = list(string) })) }
  variable "catalog_services" {
    type    = map(list(string))
    default = {}
  }
  variable "consul_kv" {
    type    = map(string)
    default = {}
  }
  variable "size" { default = null }
  output "seen" {
    value = { services = var.services, catalog_services = var.catalog_services, consul_kv = var.consul_kv, size = var.size }
  }`;
const ENV = { CHECKPOINT_DISABLE: '1' };

async function scenario(t, real) {
  const { url, http } = await serverFor(t);
  const { task, terraform, write, start, spawned, module } = siteFor(t, url, { real });
  const stateOf = async (name) => JSON.parse(gunzipSync((await must(http.get(`${STATE}${name}?raw`))).bytes));
  /** What a task's module was last given. A real Terraform says so itself, in the state in our KV. */
  const seenBy = async (name) =>
    real ? (await stateOf(name)).outputs.seen.value : terraform.applies(name).at(-1).variables;
  const until = (name, holds) => waitFor(async () => holds(await seenBy(name)), PATIENCE_MS);
  write('module/main.tf', MODULE);
  // A state has only the outputs of its root module.
  for (const name of ['lb', 'names', 'keys', 'yearly', 'added'])
    for (const directory of ['work', 'second'])
      write(`${directory}/${name}/outputs.tf`, `output "seen" { value = module.${name}.seen }\n`);
  write('sizes.tfvars', 'size = 3\n');
  const lb = task(
    'lb',
    onServices('web'),
    'variable_files = ["sizes.tfvars"]',
    'buffer_period { min = "3s" max = "5m" }',
  );
  const others = [
    task('names', 'condition "catalog-services" { regexp = "^web" }'),
    task('keys', onKey('app/', 'recurse = true')),
    task('yearly', 'condition "schedule" { cron = "@yearly" }', 'module_input "consul-kv" { path = "app/text" }'),
    task('off', onKey('k'), 'enabled = false'),
  ].join('');
  await register(http, 'n0', instance('web', 'passing', { Tags: [TEXT] }));
  await must(http.put('/v1/kv/app/text', TEXT));

  const inspected = await start(lb + others, ['-inspect-task', 'lb'], ENV).exited;
  t.match(inspected, { code: 0, stdout: /The plan of the task lb/ }, '-inspect');
  t.strictSame([terraform.calls(undefined, 'plan').length, terraform.applies()], [1, []]);

  t.has(await start(lb + others, ['-once'], ENV).exited, { code: 0, stderr: '' }, '-once');
  t.strictSame(
    terraform
      .applies()
      .map(({ task: name }) => name)
      .sort(),
    ['keys', 'lb', 'names', 'yearly'],
  );
  for (const name of ['keys', 'names', 'yearly'])
    t.strictSame(
      terraform.calls(name).map(({ command }) => command.replace(/ -\S+/g, '')),
      ['init', `workspace select ${name}`, `workspace new ${name}`, 'plan', 'apply run.tfplan'],
    );
  const web = { name: 'web', address: '192.0.2.1', port: 80, tags: [TEXT] };
  t.has(await seenBy('lb'), { services: { 'web.n0.dc1': web }, size: 3 });
  t.strictSame((await seenBy('names')).catalog_services, { web: [TEXT] });
  for (const name of ['keys', 'yearly']) t.strictSame((await seenBy(name)).consul_kv, { 'app/text': TEXT });

  const first = await spawned(available('first') + lb, [], ENV);
  await first.events('lb');
  const second = await spawned(`${available('second')}\nworking_dir = "second"`, [], ENV);
  for (let node = 1; node <= 100; node++) await register(http, `n${node}`, instance('web'));
  t.match(await first.events('lb', 2), [{ success: true }, { success: true }]);
  t.equal(Object.keys((await seenBy('lb')).services).length, 101, 'a burst is one run');

  const added = { name: 'added', module, condition: { consul_kv: { path: 'k' } } };
  await must(first.api.post('/v1/tasks?run=now', { task: added }));
  const mend = terraform.fail('added');
  await must(http.put('/v1/kv/k', 'retried'));
  t.match((await first.events('added', 2))[0], { success: false, error: { message: /says no/ } });
  mend();
  await waitFor(async () => (await first.statusOf('added')).status === 'successful', PATIENCE_MS);
  t.strictSame((await seenBy('added')).consul_kv, { k: 'retried' }, 'a failure is tried again');

  const unlock = real ? await holdLock(http, 'added') : terraform.lock('added');
  const [last] = await first.events('added');
  await must(http.put('/v1/kv/k', 'waited'));
  await first.said(/waits for the lock/);
  await unlock();
  const [waited, previous] = await waitFor(async () => {
    const events = await first.events('added');
    return events[0].id !== last.id && events;
  }, PATIENCE_MS);
  t.strictSame([waited.success, previous.id], [true, last.id], 'a lock is waited for within one run');

  const [release, before] = [terraform.hold('lb'), terraform.applies('lb').length];
  await must(http.put('/v1/catalog/deregister', { Node: 'n100' }));
  const { pid } = await terraform.apply('lb', before + 1);
  // As when their machine fails.
  await first.stop('SIGKILL');
  process.kill(pid, 'SIGKILL');
  release();
  await must(http.put('/v1/kv/k', 'meanwhile'));
  t.match(await second.events('lb', 4), [
    { success: true },
    { error: { message: 'first lost the lead during the run' } },
    { success: true },
    { success: true },
  ]);
  t.equal(Object.keys((await seenBy('lb')).services).length, 100);
  await t.resolves(
    until('added', ({ consul_kv }) => consul_kv.k === 'meanwhile'),
    'a task from the API survives',
  );
  t.has(await second.stop('SIGTERM'), { code: 0, stderr: '' });
  if (!real) return;

  const saved = await stateOf('lb');
  const onceWith = (serial) => {
    write('work/lb/errored.tfstate', JSON.stringify({ ...saved, serial }));
    return start(lb, ['-once'], ENV).exited;
  };
  t.match(await onceWith(saved.serial - 1), { code: 1, stdout: /errored.tfstate holds.*newer state/ });
  t.has(await onceWith(saved.serial + 10), { code: 0 });
  t.ok((await stateOf('lb')).serial >= saved.serial + 10, 'a state that was not saved is pushed');

  await must(http.del('/v1/kv/consul-terraform-sync/?recurse'));
  t.has(await start(lb, ['-once'], ENV).exited, { code: 0 }, 'a directory outlives its state');
  t.equal((await seenBy('lb')).size, 3);
  const elsewhere = `consul { address = "${url.replace('127.0.0.1', 'localhost')}" }`;
  t.has(await start(lb + elsewhere, ['-once'], ENV).exited, { code: 0 }, "the agent's address may change");
  const moved = 'driver "terraform" { backend "consul" { path = "other" } }';
  t.match(
    await start(lb + moved, ['-once'], ENV).exited,
    { code: 1, stdout: /configuration changed/i },
    'not so the path',
  );
}

/** Takes Terraform's own lock on a task's state, and resolves to what gives it up. */
async function holdLock(http, name) {
  const [session, lock] = [await createSession(http, { LockDelay: '1ms' }), `${STATE}${name}/.lock`];
  // The flags are those that mark a lock of Consul's Go client.
  await waitFor(async () => (await http.put(`${lock}?acquire=${session}&flags=3304740253564472344`)).json);
  return () => must(http.put(`/v1/session/destroy/${session}`));
}

t.test('with the stand-in', (t) => scenario(t, ''));

const { TERRAFORM_BIN: real } = process.env;
if (real) {
  const [version] = execFileSync(real, ['version'], { env: { ...process.env, ...ENV }, encoding: 'utf8' }).split('\n');
  t.test(`with ${version}`, (t) => scenario(t, real));
} else t.comment('TERRAFORM_BIN is not set, so no real Terraform was run');
