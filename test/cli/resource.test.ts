import { chmodSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { parse } from 'yaml';
import { Rollout } from '../../examples/rollout/types.js';
import { setFinalizer } from '../../sdk/index.js';
import { waitFor } from '../../sdk/testing.js';
import { BINARY, launch, praetor } from '../support/binary.js';
import { fileWith } from '../support/protos.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const { url, client, http } = await serverFor(t);
const env = { CONSUL_HTTP_ADDR: url };
const resource = (...args) => praetor(['resource', ...args], { env });
const inBackground = (...args) => launch(process.execPath, [BINARY, 'resource', ...args], { env });
const rollout = (name, data = '') =>
  `type: deploy.v2.Rollout\nname: ${name}\nlabels: {team: ${name}}\ndata: {service: ${name}, canary: next, ${data}}\n`;
for (const version of ['v1', 'v2'])
  await praetor(['type', 'register', inRepository(`examples/rollout/proto/deploy/${version}/rollout.proto`)], { env });
const web = fileWith('web.yaml', rollout('web'));
const folder = dirname(web);
writeFileSync(join(folder, 'api.yml'), rollout('api'));
writeFileSync(join(folder, 'notes.txt'), 'not a resource');

t.test('apply and diff take a folder, and diff exits with 1 on a difference', async (t) => {
  t.match(await resource('diff', '-f', folder), { code: 1, stdout: /"api" would be created.*"web" would be created/s });
  t.match(await resource('apply', '-f', folder), { code: 0 });
  t.same(await resource('diff', '-f', folder), { code: 0, stdout: '', stderr: '' });
  t.match(await resource('diff', '-f', join(folder, 'absent')), { code: 2 });
});

t.test('get', async (t) => {
  t.match(
    await resource(
      'set-status',
      'ro',
      'web',
      'ci',
      '{data: {phase: Waiting}, conditions: [{type: Tested, state: STATE_FALSE}]}',
    ),
    { code: 0 },
  );
  t.match(
    (await resource('get', 'ROLLOUTS')).stdout,
    /^NAME +SERVICE +PHASE +WEIGHT +AGE\napi +api +- +- +\d+s\nweb +web +Waiting +0 +\d+s\n$/,
  );
  t.match(parse((await resource('get', 'ro', '-selector', 'team=api', '-format', 'yaml')).stdout).resources, {
    length: 1,
    0: { id: { name: 'api', type: { groupVersion: 'v2' } } },
  });
  t.same(
    JSON.parse((await resource('get', 'deploy.v1.rollout', 'web', '-format=json')).stdout).data.steps,
    [10, 50, 100],
  );
  t.match(await resource('get', 'rolout'), { code: 1, stderr: 'did you mean "rollout"' });
});

t.test('label, as get -watch sees it', async (t) => {
  const watch = inBackground('get', 'ro', '-watch', '-selector', 'team=web', '-show-labels');
  await waitFor(() => watch.stdout.includes('team=web'));
  t.match(await resource('label', 'ro', 'web', 'team=x'), { code: 1, stderr: '-overwrite' });
  t.match(await resource('label', 'ro', 'web', 'team-', 'tier=gold'), { code: 0 });
  await waitFor(() => watch.stdout.includes('(deleted)'));
  t.match(await watch.stop('SIGINT'), { code: 0 });
});

t.test('apply leaves a patched field alone, unless the file names it', async (t) => {
  t.match(await resource('patch', 'ro', 'web', '{"data": {"paused": true}}', '-field-manager', 'oncall'), { code: 0 });
  t.match(JSON.parse((await resource('apply', '-f', web)).stdout), {
    data: { paused: true },
    labels: { tier: 'gold', team: 'web' },
  });
  const naming = fileWith('web.yaml', rollout('web', 'paused: false'));
  t.match(await resource('diff', '-f', naming), { code: 1, stdout: '-  paused: true', stderr: 'needs -force' });
  t.match(await resource('apply', '-f', naming), { code: 1, stderr: 'data.paused belongs to "oncall"' });
  t.notOk(JSON.parse((await resource('apply', '-f', naming, '-force')).stdout).data.paused);
});

t.test('an empty map of labels removes those that have no manager', async (t) => {
  const bare = fileWith('web.yaml', rollout('web').replace('{team: web}', '{}'));
  t.same(JSON.parse((await resource('apply', '-f', bare)).stdout).labels, { tier: 'gold' });
});

t.test('edit writes what was changed, and keeps the file if that fails', async (t) => {
  const edit = (script) => {
    const EDITOR = fileWith('editor', `#!/bin/sh\n${script}\n`);
    chmodSync(EDITOR, 0o755);
    return praetor(['resource', 'edit', 'ro', 'api'], {
      env: { ...env, EDITOR, VISUAL: '', TMPDIR: scratchDirectory() },
    });
  };
  t.match(await edit(`sed -i 's/weight: 50/weight: 55/' "$1"`), { code: 0, stdout: 'was edited' });
  t.equal((await client.read(Rollout, 'api')).data.steps[1].weight, 55);
  t.match(await edit(`sed -i 's/service: api/service: x/' "$1"`), {
    code: 1,
    stderr: /cannot be changed\nYour version is in/,
  });
  const meanwhile = `"${process.execPath}" "${BINARY}" resource label -overwrite ro api team=theirs`;
  t.match(await edit(`${meanwhile}; sed -i 's/team: api/team: mine/' "$1"`), {
    code: 1,
    stderr: 'has changed labels.team meanwhile',
  });
});

t.test('describe and explain', async (t) => {
  await http.put('/v1/kv/child', '');
  t.match(await resource('set-owner', 'kv', 'child', 'ro', 'web'), { code: 0 });
  await client.recordEvent((await client.read(Rollout, 'web')).id, {
    reason: 'ReconcileFailed',
    message: 'no \x1b[2Jroute',
  });
  const { stdout } = await resource('describe', 'ro', 'web');
  for (const part of [
    /Finalizers: +deploy\/rollout/,
    /service: web/,
    /Tested +False \(outdated\)/,
    /kv.v1.Entry "child"/,
    /ReconcileFailed +1 +no \?\[2Jroute/,
  ])
    t.match(stdout, part);
  t.match(
    (await resource('explain', 'rollout.steps')).stdout,
    /^steps <\[\]Step>.*pauseSeconds <uint32>\n +How long the step lasts.\n +Default: 60/s,
  );
  t.match((await resource('explain', 'kv')).stdout, /Short names: kv.*flags <uint64>/s);
});

t.test('the shell completes types and names, and no name that it would interpret', async (t) => {
  await http.put('/v1/kv/c%3Brm', '');
  const wordsFor = async (COMP_LINE) => (await praetor([], { env: { ...env, COMP_LINE } })).stdout;
  t.equal(await wordsFor('praetor resource get Roll'), 'Rollout\n');
  t.equal(await wordsFor('praetor resource describe kv c'), 'child\n');
});

t.test('delete says what it waits for, and wait waits', async (t) => {
  t.match(await resource('wait', '-for', 'condition=Complete', '-timeout', '100ms', 'ro', 'web'), {
    code: 1,
    stderr: /timed out.*last reconcile error/,
  });
  const [met, gone] = [
    inBackground('wait', '-for=condition=complete', 'ro', 'api'),
    inBackground('wait', '-for=delete', 'ro', 'web'),
  ];
  await client.writeStatus(await client.read(Rollout, 'api'), 'ci', [{ type: 'Complete', state: 1 }]);
  t.match(await met.exited, { code: 0 });
  t.match(await resource('delete', '-f', web, '-policy', 'orphan'), {
    stdout: /^Marked for deletion .*finalizer "deploy\/rollout"\n$/,
  });
  t.equal(gone.code, undefined);
  await setFinalizer(client, Rollout, await client.read(Rollout, 'web'), 'deploy/rollout', false);
  t.match(await gone.exited, { code: 0 });
});

t.test('in YAML a string needs no quotes, and an error has its line', async (t) => {
  const apply = (name, text) => resource('apply', '-f', fileWith(name, text));
  t.match(
    JSON.parse(
      (
        await apply(
          'a.yaml',
          'type: deploy.v1.Rollout\nname: 007\nmetadata: {version: 1.10, 1.20: true}\ndata: {service: a, canary: 1e3}',
        )
      ).stdout,
    ),
    {
      id: { name: '007' },
      metadata: { version: '1.10', '1.20': 'true' },
      data: { canary: '1e3' },
    },
  );
  t.match(
    await apply('b.yaml', 'type: deploy.v2.Rollout\nname: b\ndata:\n  steps:\n    - weight: 1\n    - weight: lots\n'),
    { stderr: 'b.yaml:6: ' },
  );
  t.match(await apply('c.hcl', 'resource "kv.v1.Entry" "c" {\n metadata { version = 1.10 }\n}'), {
    stderr: /c.hcl:2.*in quotes/,
  });
});
