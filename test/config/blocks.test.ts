// Every way in which HCL 1 lets a block be written means the same.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { loadConfig } from '../../internal/config/config.js';
import { entryJson } from '../../internal/config/definitions.js';
import { parseHclOrJson } from '../../internal/lib/hcl/parse.js';
import { parseRules } from '../../internal/modules/acl/rules/parse.js';
import { proxyOptions } from '../../internal/xds/options.js';
import { praetor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const isBlock = (value) => typeof value === 'object' && !Array.isArray(value);
const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value)]));

/** Rewrites each block that is the value of a key. The items of a list stay whole. */
function inJson(rewrite) {
  const inside = (block) =>
    mapValues(block, (value) =>
      isBlock(value)
        ? rewrite(inside(value))
        : Array.isArray(value)
          ? value.map((item) => (isBlock(item) ? inside(item) : item))
          : value,
    );
  return (document) => JSON.stringify(inside(document));
}

/** `write` gives the text for one key whose value is a block. */
function inHcl(write) {
  const body = (block) =>
    Object.entries(block)
      .map(([name, value]) => {
        const key = JSON.stringify(name);
        if (isBlock(value)) return write(key, value, body);
        return Array.isArray(value) && isBlock(value[0])
          ? value.map((item) => `${key} { ${body(item)} }`).join('\n')
          : `${key} = ${JSON.stringify(value)}`;
      })
      .join('\n');
  return body;
}

const parts = (block) => Object.entries(block).map((entry) => Object.fromEntries([entry]));
const SPELLINGS = {
  'JSON, each block in a list': inJson((block) => [block]),
  'JSON, each block in parts': inJson(parts),
  'HCL blocks': inHcl((key, value, body) => `${key} { ${body(value)} }`),
  'HCL objects': inHcl((key, value, body) => `${key} = { ${body(value)} }`),
  'HCL lists of objects': inHcl((key, value, body) => `${key} = [{ ${body(value)} }]`),
  'HCL blocks in parts': inHcl((key, value, body) =>
    parts(value)
      .map((part) => `${key} { ${body(part)} }`)
      .join('\n'),
  ),
  'HCL labels': inHcl((key, value, body) =>
    Object.values(value).every(isBlock)
      ? parts(value)
          .map((part) => `${key} ${body(part)}`)
          .join('\n')
      : `${key} { ${body(value)} }`,
  ),
};
const parse = (text) => parseHclOrJson({ name: 'test', text });

/** No schema says that a list of several objects is a block, so the blocks in here have one key each. */
const OPAQUE = { envoy_gateway_bind_addresses: { lan: { port: 1 } }, limits: { max_connections: 3 } };
const ENTRIES = [
  { Kind: 'proxy-defaults', Name: 'global', Meta: { a: '1', B: '2' }, Config: { protocol: 'http', ...OPAQUE } },
  {
    Kind: 'service-resolver',
    Name: 'web',
    Subsets: { v1: { Filter: 'Service.Meta.v == 1', OnlyPassing: true }, v2: { OnlyPassing: true } },
    Failover: { '*': { Datacenters: ['dc2'], Service: 'db' } },
    LoadBalancer: { Policy: 'ring_hash', RingHashConfig: { MinimumRingSize: 2, MaximumRingSize: 4 } },
  },
  {
    Kind: 'service-router',
    Name: 'web',
    Routes: [
      {
        Match: { HTTP: { PathPrefix: '/a', Header: [{ Name: 'x', Present: true }] } },
        Destination: { Service: 'db', RequestHeaders: { Add: { a: '1', b: '2' } } },
      },
    ],
  },
  { Kind: 'control-plane-request-limit', Name: 'limits', Mode: 'permissive', KV: { ReadRate: 5000, WriteRate: 6000 } },
];

t.test("an agent's file", async (t) => {
  const file = {
    node_meta: { a: '1', b: '2' },
    acl: { enabled: true, tokens: { agent: 'x', dns: 'y' } },
    dns_config: { service_ttl: { '*': '5s', web: '1s' }, soa: { retry: 5 } },
    connect: {
      ca_provider: 'vault',
      ca_config: {
        address: 'https://vault',
        root_pki_path: 'a',
        intermediate_pki_path: 'b',
        auth_method: { type: 'jwt', params: { role: 'r', path: '/p' } },
      },
    },
    services: [
      {
        name: 'web',
        port: 80,
        meta: { a: '1', B: '2' },
        weights: { passing: 2, warning: 1 },
        tagged_addresses: { lan: { address: '10.0.0.1', port: 1 }, wan: { address: '10.0.0.2', port: 2 } },
        checks: [{ http: 'http://localhost', interval: '1s', header: { A: ['1'], B: ['2'] } }],
        connect: {
          sidecar_service: {
            proxy: { config: OPAQUE, upstreams: [{ destination_name: 'db', local_bind_port: 1, config: OPAQUE }] },
          },
        },
      },
    ],
    watches: [
      { type: 'nodes', handler_type: 'http', http_handler_config: { path: 'http://localhost', header: { A: ['1'] } } },
    ],
  };
  const load = (text) => loadConfig([parse(text)], 'dev').config;
  const plain = load(JSON.stringify(file));
  t.strictSame(plain.definitions.services[0].sidecar.service.proxy.config, OPAQUE);
  for (const [name, spell] of Object.entries(SPELLINGS)) t.strictSame(load(spell(file)), plain, name);
});

t.test('config entries', async (t) => {
  const { http, url } = await serverFor(t);
  const read = async ({ Kind, Name }) => (await http.get(`/v1/config/${Kind}/${Name}`)).json;
  for (const entry of ENTRIES) {
    await must(http.put('/v1/config', entry));
    const plain = await read(entry);
    t.has(plain, entry);
    for (const [name, spell] of Object.entries(SPELLINGS)) {
      await must(http.put('/v1/config', entryJson(parse(spell(entry)))));
      t.strictSame(await read(entry), plain, `${entry.Kind}: ${name}`);
    }
  }
  const file = join(scratchDirectory(), 'entry.hcl');
  writeFileSync(file, SPELLINGS['JSON, each block in parts'](ENTRIES[0]));
  t.match(await praetor(['config', 'write', '-http-addr', url, file]), { code: 0 });
  t.has(await read(ENTRIES[0]), ENTRIES[0]);
});

t.test('in opaque settings a longer list stays a list, and a proxy reads it as the block that it knows', async (t) => {
  const { http } = await serverFor(t);
  const Config = {
    rules: [{ a: 1 }, { b: 2 }],
    envoy_gateway_bind_addresses: [{ lan: [{ address: '10.0.0.1' }, { port: 1 }] }, { wan: { port: 2 } }],
  };
  await must(http.put('/v1/config', { Kind: 'proxy-defaults', Name: 'global', Config }));
  const stored = (await http.get('/v1/config/proxy-defaults/global')).json.Config;
  t.strictSame(stored, Config);
  const inFile = (text) => loadConfig([parse(text)], 'dev').config.definitions.services[0].service.proxy.config;
  t.strictSame(
    inFile(JSON.stringify({ service: { name: 'g', kind: 'mesh-gateway', port: 1, proxy: { config: Config } } })),
    Config,
  );
  const labelled =
    'envoy_gateway_bind_addresses "lan" { address = "10.0.0.1" port = 1 } envoy_gateway_bind_addresses "wan" { port = 2 }';
  for (const config of [
    stored,
    inFile(`service { name = "g" kind = "mesh-gateway" port = 1 proxy { config { ${labelled} } } }`),
  ])
    t.strictSame(proxyOptions({ proxy: { config }, warn: t.fail }).envoy_gateway_bind_addresses, {
      lan: { address: '10.0.0.1', port: 1 },
      wan: { address: '', port: 2 },
    });
});

t.test('ACL rules', async (t) => {
  const rules = {
    operator: 'read',
    service: { web: { policy: 'write', intentions: 'read' }, db: { policy: 'read' } },
    namespace: { default: { agent: { n1: { policy: 'read' } } }, team: { key_prefix: { '': { policy: 'list' } } } },
  };
  const meaningOf = (text) => parseRules(text, 'default').map(({ place, ...rule }) => rule);
  const plain = meaningOf(JSON.stringify(rules));
  t.equal(plain.length, 5);
  // In HCL, a rule that is repeated is two rules, and each needs its policy.
  for (const [name, spell] of Object.entries(SPELLINGS).filter(([name]) => name !== 'HCL blocks in parts'))
    t.strictSame(meaningOf(spell(rules)), plain, name);
  t.strictSame(
    meaningOf('{"key": {"a": [{"policy": "read"}, {"policy": "deny"}]}}'),
    meaningOf('key "a" { policy = "read" } key "a" { policy = "deny" }'),
  );
});
