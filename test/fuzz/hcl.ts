// HCL, Terraform's variable files, and the configuration that is read from them.
import t from 'tap';
import { loadConfig } from '../../internal/config/config.js';
import { parseHcl, parseVariables } from '../../internal/lib/hcl/parse.js';
import { parseJsonDocument } from '../../internal/lib/json/document.js';
import { extremes, fuzz, refusalOf } from './harness.js';
import { filled, mutateValue, numbered, textFrom } from './mutators.js';

const WORDS = [
  ...['{', '}', '[', ']', '=', ':', ',', '"', '"a"', 'a', 'null', 'true', '-', '0x', '017', '1e9', '.5', '\n', '#'],
  ...['/*', '*/', '//', '${', '$${', '\\', '\\u00', '\\U0010ffff', '\\777', '<<E\n', '<<-E\n', '\nE\n', '\n  E\n'],
];
const SAMPLES = [
  'a = 1\nb "c" "d" { e = [1.5, "two\\n", { f = true },] } # note\n/* more */ g = "\x24{h("i")}"',
  'text = <<-E\n    one\n      two\n    E\nmap = { "k": null, l = -0x1f }',
  'datacenter = "east"\nports { http = 1 dns = -1 }\nnode_meta { rack = "a" }\nservice { name = "web" port = 80 }',
];
/** It is only loaded. No agent is started from it. */
const CONFIG = {
  datacenter: 'east',
  node_name: 'one',
  node_meta: { rack: 'a' },
  bind_addr: '127.0.0.1',
  client_addr: '127.0.0.1',
  ports: { http: 1, dns: 2 },
  encrypt: 'pUqJrVyVRj5jsiYEkM/tFQYfWyJIv4s3XkvDwy7Cu5s=',
  retry_join: ['127.0.0.1:1'],
  recursors: ['127.0.0.1:2'],
  acl: { enabled: true, default_policy: 'deny', tokens: { agent: 'secret' } },
  limits: { kv_max_value_size: 1024, request_limits: { mode: 'enforcing', read_rate: 5 } },
  dns_config: { service_ttl: { '*': '5s' }, udp_answer_limit: 3 },
  http_config: { response_headers: { A: 'b' }, allow_write_http_from: ['127.0.0.0/8'] },
  services: [{ name: 'web', port: 80, tags: ['a'], meta: { a: 'b' }, checks: [{ ttl: '5s' }] }],
  watches: [{ type: 'key', key: 'a', args: ['true'] }],
  audit: { enabled: true, sink: { main: { type: 'file', path: 'audit.json', rotate_bytes: 1000 } } },
  config_entries: { bootstrap: [{ kind: 'service-defaults', name: 'web', protocol: 'http' }] },
};

const source = (text) => ({ name: 'sample', text });
const load = (parse, text) => refusalOf(() => loadConfig([parse(source(text))], 'dev'));

t.test('HCL and variable files', async (t) => {
  const parseBoth = (text) => [parseHcl, parseVariables].map((parse) => refusalOf(() => parse(source(text))))[0];
  await fuzz(t, 'HCL', 750, textFrom(SAMPLES, WORDS), parseBoth);
  const marker = filled('E', 200_000);
  await extremes(
    t,
    [
      ['deep lists', `a = ${filled('[')}`, /nested more than 64/],
      ['many labels', filled('a '), /nested more than 64/],
      ['an open string', `a = "${filled('${')}`, /never closed/],
      ['open comments', filled('/* '), /never closed/],
      ['a long number', `a = ${filled('1')}`, /accepted/],
      ['many heredocs', numbered((n) => `a=<<E${n}\nE${n}\n`), /accepted/],
      ['a long heredoc marker', `a = <<${marker}\ntext\n${marker}\n`, /accepted/],
      ['a long open heredoc', `a = <<${marker}\n${filled(' ', 200_000)}`, /never closed/],
    ],
    parseBoth,
  );
});

t.test('configuration', async (t) => {
  t.equal(load(parseJsonDocument, JSON.stringify(CONFIG)), undefined);
  await fuzz(t, 'configuration in HCL', 100, textFrom(SAMPLES.slice(-1), WORDS), (text) => load(parseHcl, text));
  const spoil = (random) => JSON.stringify(mutateValue(random, CONFIG));
  await fuzz(t, 'configuration in JSON', 200, spoil, (text) => load(parseJsonDocument, text));
  await extremes(
    t,
    [
      ['many labelled blocks', `audit { ${numbered((n) => `sink s${n} {}\n`)} }`, /./],
      ['open templates', `bind_addr = "${filled('{{')}"`, /at most 4096 characters/],
      ['short open templates', `bind_addr = "${'{{'.repeat(2000)}"`, /never closed/],
    ],
    (text) => load(parseHcl, text),
  );
});
