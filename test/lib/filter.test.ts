import t from 'tap';
import { compileFilter } from '../../internal/lib/filter/compile.js';

const struct = (types) => ({
  kind: 'struct',
  fields: () => new Map(Object.entries(types).map(([name, type]) => [name, { type, get: (value) => value[name] }])),
});
const string = { kind: 'string' };
const type = struct({
  Name: string,
  notes: string,
  Port: { kind: 'number' },
  Big: { kind: 'number' },
  Up: { kind: 'boolean' },
  Tags: { kind: 'list', of: string },
  Meta: { kind: 'map', of: string },
  Checks: { kind: 'list', of: struct({ Status: string }) },
  Proxy: struct({ Mode: string }),
});
const web = {
  Name: 'web-1',
  notes: '',
  Port: 80,
  Big: 2n ** 63n + 1n,
  Up: true,
  Tags: ['a', 'b'],
  Meta: { env: 'prod', 'a b': 'c' },
  Checks: [{ Status: 'passing' }, { Status: 'critical' }],
};

t.test('operators', async (t) => {
  const holding = [
    'Name == "web-1"',
    'Name != `web`',
    'Port == 80',
    'Port == "80"',
    'Up == true',
    'Big == 9223372036854775809',
    'a in Tags',
    '"z" not in Tags',
    'Tags contains "b"',
    'env in Meta',
    'constructor not in Meta',
    '"eb" in Name',
    'Meta.env == prod',
    'Meta["a b"] == c',
    'Meta.absent != x',
    'notes is empty',
    'Tags is not empty',
    'Name matches "^web-\\\\d$"',
    'Name not matches `^db`',
    'Checks.Status == critical',
    'Proxy.Mode != x',
    'Port == 1 or Port == 80 and Up == true',
    'not (Port == 1 or Up == false)',
  ];
  for (const text of holding) {
    t.ok(compileFilter(text, type)(web), text);
    t.notOk(compileFilter(`not (${text})`, type)(web));
  }
  t.notOk(compileFilter('Big == 9223372036854775808', type)(web));
  t.notOk(compileFilter('(Port == 80 or Port == 1) and Up == false', type)(web));
});

t.test('a bad expression is refused with its position', async (t) => {
  for (const [text, message] of [
    ['Nmae == x', 'position 1: unknown selector "Nmae" (did you mean "Name"?)'],
    ['Up == true and Port == eighty', 'position 16: Port is a number'],
    ['Tags == a', '"equals" does not apply to Tags'],
    ['Name ==', 'position 8: expected a selector or a value'],
    ['(Name == x', 'expected ")"'],
    ['Name == x y', 'position 11: expected "and", "or" or the end'],
    ['"x" == Name', 'expected a selector'],
    ['Name matches "("', 'position 1: invalid regular expression'],
    ['('.repeat(5000), 'nested more than 64 deep'],
  ]) {
    t.throws(() => compileFilter(text, type), { code: 'invalid_argument', message });
  }
});

t.test('a regular expression that would backtrack for ever does not', async (t) => {
  t.notOk(compileFilter('Name matches "^(a+)+$"', type)({ Name: `${'a'.repeat(5000)}!` }));
});
