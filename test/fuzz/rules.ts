// ACL rules and their conditions: checked, translated, and asked for a decision.
import t from 'tap';
import { checkRules } from '../../internal/modules/acl/rules/check.js';
import { parseRules } from '../../internal/modules/acl/rules/parse.js';
import { RuleSet } from '../../internal/modules/acl/rules/rule-set.js';
import { translateRules } from '../../internal/modules/acl/rules/translate.js';
import { extremes, fuzz, refusalOf } from './harness.js';
import { filled, mutateText, mutateValue, numbered, textFrom } from './mutators.js';

const WORDS = [
  ...['key', 'key_prefix', 'service', 'namespace', 'partition', 'resource', 'operator', 'policy', 'intentions'],
  ...['condition', '"read"', '"write"', '"deny"', '"*"', '""', '{', '}', '[', ']', '=', 'policy = "list"'],
];
const SAMPLES = [
  'key_prefix "a/" { policy = "write" }\nservice "web" { policy = "read" intentions = "deny" }\noperator = "read"',
  'partition "default" { namespace_prefix "" { policy = "read" resource "ops" "Backup" "b" { policy = "write" } } }',
];
const IN_JSON = { key: { a: { policy: 'write' } }, node_prefix: [{ '': [{ policy: 'read' }] }], acl: 'read' };
const CONDITION = "value.endsWith('a') && [1, 2].all(n, uint(n) > flags) || key.matches('^a+$') ? size(key) > 0 : true";
const CEL_WORDS = [
  '(',
  ')',
  '[',
  ']',
  '{',
  '}',
  '.',
  '!',
  '-',
  '?',
  ':',
  "'",
  'key',
  '1u',
  ' in ',
  'has(',
  '.map(n, n)',
];
const ASKED = { kind: 'key', namespace: 'default', name: 'a/b', access: 'write' };

const conditional = (condition, name = '') =>
  `key_prefix "${name}" { policy = "write" condition = ${JSON.stringify(condition)} }\n`;

function judge(text) {
  refusalOf(() => parseRules(translateRules(text), 'default'));
  return refusalOf(() => {
    checkRules({ types: () => [] }, text, 'default');
    const rules = new RuleSet(parseRules(text, 'default').map((rule) => ({ rule })));
    rules.decide({ ...ASKED, content: { value: Buffer.from('a'), flags: 0n } });
    rules.decide({ ...ASKED, name: '', subtree: true });
  });
}

t.test('ACL rules', async (t) => {
  t.strictSame([...SAMPLES, JSON.stringify(IN_JSON), conditional(CONDITION)].filter(judge), []);
  await fuzz(t, 'rules in HCL', 500, textFrom(SAMPLES, WORDS), judge);
  await fuzz(t, 'rules in JSON', 150, (random) => JSON.stringify(mutateValue(random, IN_JSON)), judge);
  await fuzz(t, 'conditions', 75, (random) => conditional(mutateText(random, CONDITION, CEL_WORDS)), judge);
  const loops = [...'abcdefghi'].map((name) => `[1,2,3,4,5,6,7,8,9].all(${name}, `).join('');
  await extremes(
    t,
    [
      ['many rules', numbered((n) => `key_prefix "${n}" { policy = "read" }\n`), /accepted/],
      ['one rule many times', filled('key "a" { policy = "read" }\n'), /accepted/],
      ['deep blocks', filled('namespace "a" {'), /nested more than 64/],
      ['a long condition', conditional(filled('true || ', 5000)), /longer than 4096/],
      ['a deep condition', conditional(`${filled('(', 2000)}true${filled(')', 2000)}`), /nested too deeply/],
      ['open brackets', conditional(filled('[(', 60)), /invalid condition/],
      ['open calls', conditional(filled('size(', 150)), /invalid condition/],
      ['nested loops', conditional(`${loops}true${filled(')', 9)}`), /takes too long/],
      ['many long conditions', numbered((n) => conditional(`${filled('1+', 4000)}1 > 0`, n)), /invalid condition/],
    ],
    (text) => refusalOf(() => checkRules({ types: () => [] }, text, 'default')),
  );
});
