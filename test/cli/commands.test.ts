import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { join } from 'node:path';
import t from 'tap';
import { commands } from '../../internal/cli/commands.js';
import { commandHelp, groupHelp } from '../../internal/cli/help.js';
import { waitFor } from '../../sdk/testing.js';
import { BINARY, launch, praetor } from '../support/binary.js';
import { scratchDirectory, serverFor } from '../support/server.js';
import { sized } from '../support/size.js';

async function setUp(t) {
  const server = await serverFor(t);
  const options = { env: { CONSUL_HTTP_ADDR: server.addresses.http[0] }, cwd: scratchDirectory() };
  return { ...server, options, cli: (line, stdin = '') => praetor(line.split(' '), { ...options, stdin }) };
}

t.test('every command has help, and a slip gets a suggestion', async (t) => {
  for (const [name, { load }] of commands)
    t.match(load ? commandHelp(name, await load()) : groupHelp(name), `Usage: praetor ${name} `);
  for (const name of sized(['agent', 'kv', 'kv get'], commands.keys()))
    t.match(await praetor([...name.split(' '), '--help']), { code: 0, stdout: `Usage: praetor ${name} ` });
  t.match(await praetor(['agnet']), { code: 127, stderr: 'did you mean "agent"?' });
  t.match(await praetor(['kv', 'get', '-recurs']), {
    code: 1,
    stderr: 'unknown flag -recurs (did you mean "-recurse"?)',
  });
  t.match(await praetor(['--version']), { code: 0, stdout: /^Praetor v\d/ });
});

t.test('kv put, get and delete', async (t) => {
  const { cli, http } = await setUp(t);
  t.match(await cli('kv put --flags 7 a/../b?#% -', ' v\r\n'), {
    code: 0,
    stdout: 'Success! Data written to: a/../b?#%\n',
  });
  t.strictSame((await http.get('/v1/kv/?keys')).json, ['a/../b?#%']);
  t.equal((await cli('kv get a/../b?#%')).stdout, ' v\r\n\n');
  t.match((await cli('kv get -detailed -recurse -base64')).stdout, /Flags +7\n.*Value +IHYNCg==\n$/s);
  t.match(await cli('kv put -cas a/../b?#% -1'), { code: 1, stderr: 'CAS failed' });
  t.match(await cli('kv put -modify-index=3 a v'), { code: 1, stderr: 'needs -cas' });
  t.match(await cli('kv delete -recurse a/'), { code: 0 });
  t.match(await cli('kv get a/../b?#%'), { code: 1, stderr: 'No key exists' });
});

t.test('an export imports exactly, in any encoding, and a bad one imports nothing', async (t) => {
  const { cli, http, options } = await setUp(t);
  for (const key of ['/lead', 'dir/', 'a//b%3C'])
    await http.put(`/v1/kv/${key}?flags=18446744073709551615`, Buffer.from([0, 255]));
  const { stdout: exported } = await cli('kv export');
  await http.del('/v1/kv/?recurse');
  for (const bad of ['[{"key":"a"},{"key":"b","vaule":""}]', '[{"key":"a"},{"value":""}]', '[{"key":"a"},'])
    t.equal((await cli('kv import -', bad)).code, 1);
  t.equal((await cli('kv export')).stdout, '[]\n');
  writeFileSync(join(options.cwd, 'keys.json'), `\ufeff${exported.replaceAll('\n', '\r\n')}`, 'utf16le');
  t.equal((await cli('kv import @keys.json')).code, 0);
  t.equal((await cli('kv export')).stdout, exported);
});

t.test('resource apply, read, list, watch and delete', async (t) => {
  const { cli, http, options } = await setUp(t);
  const watch = launch(process.execPath, [BINARY, 'resource', 'watch', 'kv.v1.entry', '-prefix', 'a'], options);
  t.teardown(() => watch.stop());
  await waitFor(() => watch.stdout);
  const document = {
    id: { type: { group: 'kv', groupVersion: 'v1', kind: 'Entry' }, name: 'a' },
    data: { value: 'aGk=' },
  };
  const applied = await cli('resource apply -f -', JSON.stringify(document));
  t.equal((await http.get('/v1/kv/a?raw')).text, 'hi');
  t.equal((await cli('resource read kv.v1.Entry a')).stdout, applied.stdout);
  t.strictSame(JSON.parse((await cli('resource list kv.v1.Entry -filter data.flags==0')).stdout).resources, [
    JSON.parse(applied.stdout),
  ]);
  await http.put('/v1/kv/a', 'newer');
  t.match(await cli('resource apply -f -', applied.stdout), { code: 1, stderr: 'the version does not match' });
  t.match(await cli('resource delete kv.v1.Entry a'), { code: 0 });
  t.match(await cli('resource read kv.v1.Entry a'), { code: 1, stderr: 'does not exist' });
  t.match(await cli('resource list kv.v1.Nope'), { code: 1, stderr: /It has .*kv\.v1\.Entry/ });
  await waitFor(() => watch.stdout.includes('"delete"'));
  const { code, stdout } = await watch.stop('SIGINT');
  t.strictSame(
    [
      code,
      stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line).event),
    ],
    [0, ['endOfSnapshot', 'upsert', 'upsert', 'delete']],
  );
});

t.test("Consul's environment variables are honoured, and flags beat them", async (t) => {
  const directory = scratchDirectory();
  const requests = [];
  const recorder = createServer(({ url, headers }, response) => {
    requests.push([url, headers['x-consul-token'], headers.authorization]);
    response.end('[]');
  });
  await once(recorder.listen(join(directory, 'socket')), 'listening');
  t.teardown(() => recorder.close());
  writeFileSync(join(directory, 'token'), '\ufefffrom-file\r\n');
  const env = { CONSUL_HTTP_ADDR: `unix://${join(directory, 'socket')}`, CONSUL_HTTP_TOKEN: 'from-env' };
  await praetor(['kv', 'export'], { env });
  await praetor(['kv', 'export'], {
    env: {
      ...env,
      CONSUL_HTTP_TOKEN_FILE: join(directory, 'token'),
      CONSUL_HTTP_AUTH: 'u:p',
      CONSUL_NAMESPACE: 'team',
    },
  });
  await praetor(['kv', 'export', '-token=from-flag', '-datacenter=east', '-stale'], { env });
  t.strictSame(requests, [
    ['/v1/kv/?recurse', 'from-env', undefined],
    ['/v1/kv/?ns=team&recurse', 'from-file', `Basic ${btoa('u:p')}`],
    ['/v1/kv/?dc=east&stale&recurse', 'from-flag', undefined],
  ]);
  for (const line of ['kv export', 'resource list kv.v1.Entry']) {
    t.match(await praetor([...line.split(' '), `-http-addr=unix://${directory}/absent`], { env }), {
      code: 1,
      stderr: /^Error: cannot reach the agent at .*absent/,
    });
  }
});

t.test('HTTPS verifies the agent, with the authority that the environment names', async (t) => {
  const cwd = scratchDirectory();
  const made =
    'req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=agent -addext subjectAltName=DNS:agent';
  t.equal((await launch('openssl', made.split(' '), { cwd }).exited).code, 0);
  const [key, cert] = ['key.pem', 'cert.pem'].map((name) => readFileSync(join(cwd, name)));
  const secure = createSecureServer({ key, cert }, (_, response) => response.end('[]'));
  await once(secure.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => secure.close());
  const codeWith = async (env) =>
    (
      await praetor(['kv', 'export'], {
        cwd,
        env: { CONSUL_HTTP_ADDR: `127.0.0.1:${secure.address().port}`, CONSUL_HTTP_SSL: 'true', ...env },
      })
    ).code;
  t.strictSame(
    [
      await codeWith({}),
      await codeWith({ CONSUL_CACERT: 'cert.pem', CONSUL_TLS_SERVER_NAME: 'agent' }),
      await codeWith({ CONSUL_HTTP_SSL_VERIFY: 'false' }),
    ],
    [1, 0, 0],
  );
});

t.test('validate reports errors and warnings', async (t) => {
  const cwd = scratchDirectory();
  writeFileSync(join(cwd, 'good.hcl'), 'data_dir = "d"\nreap = true');
  writeFileSync(join(cwd, 'bad.conf'), '{"datacentre": "x"}');
  const validate = (...args) => praetor(['validate', ...args], { cwd });
  t.match(await validate('.'), {
    code: 0,
    stdout: 'Configuration is valid!',
    stderr: 'Warning: good.hcl:2:8: reap has no effect',
  });
  t.strictSame(await validate('-quiet', 'good.hcl'), { code: 0, stdout: '', stderr: '' });
  t.match(await validate('bad.conf'), { code: 1, stderr: '-config-format' });
  t.match(await validate('-config-format=json', 'bad.conf'), { code: 1, stderr: 'bad.conf:1:2: unknown key' });
});
