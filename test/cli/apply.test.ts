import t from 'tap';
import { praetor } from '../support/binary.js';
import { fileWith, widgetProto } from '../support/protos.js';
import { serverFor } from '../support/server.js';

const { http, url } = await serverFor(t);
const cli = (args, stdin = '') => praetor(args, { env: { CONSUL_HTTP_ADDR: url }, stdin });
const apply = (name, text, ...flags) => cli(['resource', 'apply', '-f', fileWith(name, text), ...flags]);
const stored = async () =>
  (await http.get('/api/shop/v1/widget')).json.resources.map(({ id, data }) => [id.name, data]);
await cli(['type', 'register', widgetProto()]);

const YAML = `type: shop.v1.Widget
name: a
data: {colour: teal, size: 18446744073709551615, parts: [{name: lid}]}
---
type: shop.v1.Widget
name: b
data:
  colour: red
`;
const JSON_TEXT = `[
  {"type": "shop.v1.Widget", "name": "a", "data": {"colour": "teal", "size": 18446744073709551615, "parts": [{"name": "lid"}]}},
  {"id": {"type": {"group": "shop", "groupVersion": "v1", "kind": "Widget"}, "name": "b"}, "data": {"colour": "red"}}
]`;
const HCL = `resource "shop.v1.Widget" "a" {
  data {
    colour = "teal"
    size = "18446744073709551615"
    parts { name = "lid" }
  }
}
resource "shop.v1.Widget" "b" { data { colour = "red" } }`;
const WANTED = [
  ['a', { colour: 'teal', size: '18446744073709551615', parts: [{ name: 'lid' }] }],
  ['b', { colour: 'red' }],
];

t.test('a dry run stores nothing, and the three formats mean the same', async (t) => {
  t.match(await apply('a.yaml', YAML, '-dry-run'), { code: 0, stdout: /"a" would be created\n\+data:/ });
  t.same(await stored(), []);
  t.match(await apply('a.yaml', YAML), { code: 0 });
  t.same(await stored(), WANTED);
  const unchanged = { stdout: /"a" is unchanged\n.*"b" is unchanged\n$/ };
  for (const [name, text] of Object.entries({ 'a.yml': YAML, 'a.json': JSON_TEXT, 'a.hcl': HCL })) {
    t.match(await apply(name, text, '-diff'), unchanged, name);
    t.match(await cli(['resource', 'apply', '-diff', '-f', '-'], text), unchanged, `${name} with no name`);
  }
});

t.test('a diff shows the change, and one bad resource stops all', async (t) => {
  const changed = YAML.replace('teal', 'blue');
  t.match(await apply('a.yaml', changed, '-dry-run'), { stdout: /- +colour: teal\n\+ +colour: blue/ });
  const faults = [
    [apply('a.yaml', changed.replace('red', 'x')), /nothing was written, because of resource 2.*colour/],
    [apply('a.yaml', changed.replace('red', 'x'), '-dry-run'), /resource 2/],
    [apply('a.yaml', changed.replace('name: b', 'name: a')), /given twice/],
    [apply('a.yaml', `${changed}  color: red`), /color/],
    [apply('a.yaml', 'a: [1'), /a.yaml:1:/],
    [apply('a.hcl', HCL.replace('size', 'sise')), /a.hcl:4.*sise/],
    [apply('a.yaml', '# nothing'), /no resource/],
  ];
  for (const [run, stderr] of faults) t.match(await run, { code: 1, stderr });
  t.same(await stored(), WANTED);
});
