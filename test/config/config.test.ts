import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { layersOfFlags, settingFlags } from '../../internal/cli/agent-flags.js';
import { loadConfig } from '../../internal/config/config.js';
import { readLayers } from '../../internal/lib/config/layers.js';
import { scratchDirectory } from '../support/server.js';

async function load(files, { fragments = [], flags = [], mode = 'dev' } = {}) {
  const directory = scratchDirectory();
  mkdirSync(join(directory, 'folder.hcl'));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(directory, name), content);
  const given = flags.map(([name, text]) => ({ name, text }));
  return loadConfig([...(await readLayers({ paths: [directory], fragments })), ...layersOfFlags(given)], mode);
}

t.test('by default everything is on loopback', async (t) => {
  const { config, warnings } = await load({});
  t.strictSame(
    [config.hosts, config.node.address, warnings],
    [
      { http: ['127.0.0.1'], https: [], grpc: ['127.0.0.1'], grpc_tls: [], rpc: [], dns: ['127.0.0.1'] },
      '127.0.0.1',
      [],
    ],
  );
  t.match(config, { ports: { http: 8500, grpc: 8502 }, http: { queryTimes: { defaultMs: 300_000, maxMs: 600_000 } } });
});

t.test('files merge in order of name, then -hcl, then flags: values override, lists add up, maps merge', async (t) => {
  const files = {
    '2.json':
      '{"Datacenter": "second", "node_name": null, "ports": [{"grpc": 2}], "node_meta": {"b": "2"}, "http_config": {"block_endpoints": ["/b"]}}',
    '1.hcl':
      'datacenter = "first" node_name = "n" ports { http = 1 } ports { server = 1 } node_meta { a = "1" b = "1" __proto__ = "p" } http_config { block_endpoints = ["/a"] }',
    '3.json': ' \n',
    'notes.txt': 'not configuration {',
  };
  const { config } = await load(files, {
    fragments: ['ports { http = 3 server = 3 }'],
    flags: [
      ['http-port', '4'],
      ['node-meta', 'c:x:y'],
    ],
  });
  t.match(config, { datacenter: 'second', node: { name: 'n' }, ports: { http: 4, grpc: 2, server: 3 } });
  t.strictSame(
    [...config.nodeMeta],
    [
      ['a', '1'],
      ['b', '2'],
      ['__proto__', 'p'],
      ['c', 'x:y'],
    ],
  );
  t.strictSame(config.http.restrictions.blockEndpoints, ['/a', '/b']);
});

t.test('a byte-order mark, UTF-16 and CRLF make no difference', async (t) => {
  for (const [name, text] of [
    ['a.hcl', '# é\nnode_meta {\n  a = <<E\né\nE\n}\n'],
    ['a.json', '{\n"node_meta": {"a": "é\\n"}\n}\n'],
  ]) {
    const utf16 = (content) => Buffer.from(content, 'utf16le');
    for (const content of [
      text,
      `\ufeff${text}`,
      text.replaceAll('\n', '\r\n'),
      utf16(`\ufeff${text}`),
      utf16(`\ufeff${text}`).swap16(),
      utf16(text),
    ]) {
      t.equal((await load({ [name]: content })).config.nodeMeta.get('a'), 'é\n');
    }
    await t.rejects(load({ [name]: Buffer.from(text, 'latin1') }), { message: /a\.\w+: line \d is not valid UTF-8/ });
  }
});

t.test('an error gives the file, the line and the nearest name', async (t) => {
  for (const [name, content, message] of [
    ['a.hcl', '\ndatacentre = "x"', 'a.hcl:2:1: unknown key "datacentre" (did you mean "datacenter"?)'],
    ['a.json', '{"ports": {\n\n "htpp": 1}}', 'a.json:3:2: unknown key "ports.htpp" (did you mean "http"?)'],
    ['a.hcl', 'acl { enbled = true }', 'unknown key "acl.enbled" (did you mean "enabled"?)'],
    ['a.hcl', 'constructor = 1', 'unknown key "constructor"'],
    ['a.hcl', 'ports { http = "80" }', 'a.hcl:1:16: ports.http must be a whole number from -1 to 65535'],
    ['a.hcl', 'ports = 1', 'ports must be a block'],
    ['a.hcl', 'max_query_time = "5"', 'max_query_time is invalid: invalid duration "5"'],
    ['a.hcl', 'client_addr = "localhost"', '"localhost" is not an IP address'],
    ['a.hcl', 'http_config { allow_write_http_from = ["10.0.0.1"] }', 'CIDR'],
    ['a.hcl', 'http_config { response_headers { X = "a\\r\\nb: c" } }', 'printable ASCII'],
    ['a.json', '{"datacenter": "dc1", }', 'a.json:1:23: invalid JSON'],
    ['a.hcl', 'bootstrap = true bootstrap_expect = 3', 'cannot both be set'],
  ]) {
    await t.rejects(load({ [name]: content }), { code: 'invalid_argument', message });
  }
  await t.rejects(load({}, { flags: [['http-port', 'x']] }), { message: /^-http-port: ports.http must be/ });
  await t.rejects(load({}, { mode: 'agent' }), { message: 'data_dir is required' });
});

t.test('script checks that anyone could register draw a warning', async (t) => {
  const warningsOf = async (more) => (await load({ 'a.hcl': `enable_script_checks = true ${more}` })).warnings;
  t.match(await warningsOf(''), [/lets whoever reaches the HTTP port run commands/]);
  t.strictSame(await warningsOf('acl { enabled = true default_policy = "deny" }'), []);
  t.strictSame(await warningsOf('http_config { allow_write_http_from = ["127.0.0.1/32"] }'), []);
});

t.test("Consul's other keys draw a warning, unless they ask for what happens anyway", async (t) => {
  const { warnings } = await load({
    'a.hcl': 'disable_update_check = true ports { dns = -1 } acl { enabled = false }\nui_config { dir = "x" }',
  });
  t.equal(warnings.length, 1);
  t.match(warnings[0], /a\.hcl:2:\d+: ui_config.dir has no effect/);
  const quiet = [];
  for (const [name, { help, placeholder }] of Object.entries(settingFlags)) {
    const outcome =
      help ||
      (await load({}, { flags: [[name, placeholder ? '1' : String(name !== 'disable-host-node-id')]] }).then(
        ({ warnings }) => warnings[0],
        ({ message }) => message,
      ));
    if (!help && !/no effect|will not run/.test(outcome)) quiet.push(name);
  }
  t.strictSame(quiet, [], 'and so do their flags');
});

t.test('a protection that is missing is refused', async (t) => {
  await t.rejects(load({ 'a.hcl': 'auto_config { enabled = true }' }), {
    message: /a\.hcl:1:\d+: .*will not run less securely/,
  });
});

t.test('keys that ask for what already holds draw no warning', async (t) => {
  const text = `raft_protocol = 3 protocol = 2 disable_update_check = true enable_syslog = false segment = "" segments = []
    use_streaming_backend = true rpc { enable_streaming = true } peering { enabled = false } partition = "default"
    acl { token_ttl = "30s" } performance { raft_multiplier = 0 } telemetry { disable_hostname = true prefix_filter = [] }`;
  t.strictSame((await load({ 'a.hcl': text })).warnings, []);
  t.match((await load({ 'a.hcl': 'raft_protocol = 2 segment = "alpha"' })).warnings.sort(), [
    /raft_protocol/,
    /no network segments/,
  ]);
});

t.test('a file is read whatever the case of its extension, and a .hcl file may hold JSON', async (t) => {
  const { config } = await load({
    'A.HCL': 'node_name = "n"',
    'b.Json': '{"ui": false}',
    'c.hcl': '\n{"datacenter": "north"}',
  });
  t.match(config, { node: { name: 'n' }, console: { isEnabled: false }, datacenter: 'north' });
  await t.rejects(load({ 'c.hcl': '{"datacenter": "north" "ui": true}' }), { message: 'c.hcl:1:24: invalid JSON' });
});

t.test('a port with TLS settings and no certificate', async (t) => {
  t.match((await load({ 'a.hcl': 'ports { https = 8501 }' })).warnings, [/HTTPS has no certificate/]);
  const client = 'data_dir = "d" ca_file = "ca.pem" auto_encrypt { tls = true } ports { grpc = 8502 }';
  const { config } = await load({ 'a.hcl': `${client} verify_incoming = true` }, { mode: 'agent' });
  t.match(config, { ports: { grpc: 8502 }, isGrpcDualProtocol: false });
  await t.rejects(load({ 'a.hcl': `${client} tls { grpc { verify_incoming = true } }` }, { mode: 'agent' }), {
    message: 'ports.grpc needs a certificate',
  });
});

t.test('a query of cloud auto-join is checked at once, and no error shows a value', async (t) => {
  const join = (text, key = 'retry_join') => load({ 'a.json': JSON.stringify({ [key]: [text] }) });
  const query = 'provider=aws tag_key = "a \\"b\\"" tag_value=c';
  t.strictSame((await join(query)).config.gossip.lan.retryJoin, [query]);
  for (const [text, message] of [
    ['provider=packet', /for aws, azure, gce, k8s, and not for "packet"$/],
    [
      'provider=aws tag_key=a tag_value=b secret_acess_key=hunter2',
      /takes no secret_acess_key \(did you mean "secret_access_key"\?\)$/,
    ],
    ['provider=aws tag_key=a', /needs tag_key and tag_value$/],
    ['provider=azure secret_access_key=hunter 2', /at character 40: a value with a space goes in double quotes$/],
    ['provider=gce tag_value=a zone_pattern=(', /invalid regular expression/],
  ])
    await t.rejects(join(text), { message });
  await t.rejects(join(query, 'start_join'), { message: 'only retry_join' });
});
