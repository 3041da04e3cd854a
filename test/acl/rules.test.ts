import t from 'tap';
import { stopwatch } from '../../internal/lib/time/time-limit.js';
import { guardedServer, rule } from '../support/acl.js';
import { must } from '../support/discovery.js';
import { setOp } from '../support/http.js';
import { testType } from '../support/server.js';

const types = [testType('Backup'), testType('Run'), testType('Site', { scope: 'cluster' })];
const { root, make, grant } = await guardedServer(t, { modules: [{ types }] });
const condition = (text) => `condition = ${JSON.stringify(text)}`;

t.test("a team's type is denied until a resource rule names it, and the most specific rule decides", async (t) => {
  const user = await grant(`
    resource_prefix "test" "*" ""            { policy = "read" }
    resource_prefix "test" "Backup" "night"  { policy = "write" }
    resource "test" "Backup" "nightmare"     { policy = "deny" }
    resource_prefix "test" "Site" ""         { policy = "write" }`);
  const other = await grant(rule('key_prefix', '', 'write'));
  const accessOf = async (caller, path) => {
    await must(root.put(`/api/test/v1/${path}`, { data: {} }));
    return [
      (await caller.get(`/api/test/v1/${path}`)).status,
      (await caller.put(`/api/test/v1/${path}`, { data: {} })).status,
    ];
  };
  t.strictSame(await accessOf(other, 'backup/nightly'), [403, 403]);
  t.strictSame(await accessOf(user, 'backup/nightly'), [200, 200]);
  t.strictSame(await accessOf(user, 'backup/nightmare'), [403, 403]);
  t.strictSame(await accessOf(user, 'backup/daily'), [200, 403]);
  t.strictSame(await accessOf(user, 'run/nightly'), [200, 403]);
  t.strictSame(await accessOf(user, 'site/east'), [200, 200]);
  t.strictSame(
    (await user.get('/api/test/v1/backup')).json.resources.map(({ id }) => id.name),
    ['daily', 'nightly'],
  );
  const inJson = await grant(JSON.stringify({ resource: { test: { Run: { one: { policy: 'write' } } } } }));
  t.strictSame(await accessOf(inJson, 'run/one'), [200, 200]);
});

t.test('bad rules are refused with their line and column', async (t) => {
  for (const [Rules, text] of [
    ['\n  kye "a" { policy = "read" }', 'Rules:2:3: unknown kind of rule "kye" (did you mean "key"?)'],
    ['key "a" {\n policy = "reed" }', 'Rules:2:11: policy must be one of read, list, write, deny'],
    ['{"key":\n {"a": {"polcy": "read"}}}', 'Rules:2:9: this rule takes policy and condition'],
    ['key { policy = "read" }', 'Rules:1:16: expected a block'],
    ['resource "test" "backup" "" { policy = "read" }', 'Rules:1:17: expected the kind of a type'],
    ['resource "kv" "Entry" "" { policy = "deny" }', 'goes by rules of another kind'],
    ['resource_prefix "kv" "*" "" { policy = "deny" }', 'goes by rules of another kind'],
    ['namespace "*" { key_prefix "" { policy = "deny" } }', 'no namespace can be named like "*"'],
    ['namespace "Team" { policy = "read" }', 'no namespace can be named like "Team"'],
    ['namespace "a" { operator = "read" }', 'Rules:1:17: operator rules can stand only'],
    [
      'key "a" { policy = "write" sentinel { code = "main = rule { true }" } }',
      /Rules:1:28: .*CEL.*condition = "value.endsWith/,
    ],
    [rule('key', 'a', 'read', condition('true')), 'needs policy = "write"'],
    [rule('key', 'a', 'write', condition('value ==')), /Rules:1:\d+: invalid condition/],
    [rule('key', 'a', 'write', condition('vaule == ""')), '"vaule" is none of the variables'],
    [rule('key', 'a', 'write', condition('value.endsWiht("a")')), 'there is no function "endsWiht"'],
    [rule('key', 'a', 'write', condition('size(value)')), 'neither true nor false'],
    [rule('key', 'a', 'write', condition('value > 3')), 'overload'],
    [rule('key', 'a', 'write', condition("key.startsWith('app/') && value > 3")), 'overload'],
    [
      rule('key', 'a', 'write', condition(`${'[1,2,3,4,5,6,7,8,9].all(a, '.repeat(8)}true${')'.repeat(8)}`)),
      'too long',
    ],
    [rule('key', 'a', 'write', condition('value.matches("(")')), 'regular expression'],
  ]) {
    t.match(await root.put('/v1/acl/policy', { Name: 'bad', Rules }), { status: 400, text }, Rules);
  }
});

t.test('a condition judges every write of a key, through every endpoint', async (t) => {
  const user = await grant(
    rule('key_prefix', 'port/', 'write', condition("int(value) >= 1024 && flags == 0 && !key.endsWith('/ssh')")),
  );
  const viaApi = (value) => user.put('/api/kv/v1/entry/port/web', { data: { value: btoa(value) } });
  for (const [write, status] of [
    [() => user.put('/v1/kv/port/web', '8080'), 200],
    [() => user.put('/v1/kv/port/web', '80'), 403],
    [() => user.put('/v1/kv/port/web', 'text'), 403],
    [() => user.put('/v1/kv/port/web?flags=18446744073709551615', '8080'), 403],
    [() => user.put('/v1/kv/port/ssh', '8080'), 403],
    [() => user.put('/v1/txn', [setOp('port/web', '80')]), 409],
    [() => viaApi('80'), 403],
    [() => root.put('/v1/kv/port/web', '80'), 200],
    [() => viaApi('9090'), 200],
    [() => user.del('/v1/kv/port/web'), 200],
  ]) {
    t.equal((await write()).status, status, String(write));
  }
  const { ID } = await make('acl/policy', { Name: 'plain', Rules: rule('key_prefix', 'port/', 'write') });
  await make(`acl/token/${user.created.AccessorID}`, { Policies: [{ ID }, { ID: user.policy.ID }] });
  t.equal((await user.put('/v1/kv/port/web', '80')).status, 403, 'the same rule without it does not lift it');
});

t.test('a condition that would run for minutes is a refusal, and the next one works', async (t) => {
  const user = await grant(
    rule('key', 'slow', 'write', condition("value.split('').all(a, value.split('').all(b, a == b))")),
  );
  t.equal((await user.put('/v1/kv/slow', 'x'.repeat(50_000))).status, 403);
  const ranMs = stopwatch();
  t.equal((await user.put('/v1/txn', Array(64).fill(setOp('slow', 'x'.repeat(4000))))).status, 409);
  t.ok(ranMs() < 3000, 'the operations of a transaction share one allowance');
  t.equal((await user.put('/v1/kv/slow', 'xx')).status, 200);
});

t.test('explain names the rule that decides', async (t) => {
  const user =
    await grant(`${rule('key_prefix', 'a/', 'write', condition('size(value) < 3'))}${rule('key', 'a/b', 'deny')}operator = "read"
    ${rule('service', 'web', 'write')}`);
  const explain = async (search, caller = user) => (await caller.get(`/v1/acl/explain?${search}`)).json;
  for (const [search, Allowed, Reason] of [
    ['access=read&kind=key&name=a/b', false, `policy ${user.policy.Name}, line 2: key "a/b" { policy = "deny" }`],
    ['access=write&kind=key&name=a/c', true, 'if the value meets its condition'],
    ['access=write&kind=key&name=a/c&value=long', false, 'whose condition fails'],
    ['access=read&kind=mesh', true, 'line 3: operator = "read"'],
    ['access=read&kind=intention&name=web', true, 'service "web"'],
    ['access=write&kind=intention&name=web', false, 'service "web"'],
    ['access=read&kind=test.v1.Run&name=x', false, 'the default policy is deny'],
  ]) {
    t.match(await explain(search), { Allowed, Reason }, search);
  }
  const about = `access=read&kind=operator&accessor=${user.created.AccessorID}`;
  t.match(await explain(about, root), { Allowed: true, Rule: { Line: 3 } });
  t.equal((await user.get(`/v1/acl/explain?${about}`)).status, 403);
});
