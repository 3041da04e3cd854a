import { readFileSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { parse } from 'yaml';
import { CONSUL_METRICS, METRICS, OWN_METRICS } from '../../internal/telemetry/definitions.js';
import { prometheusName } from '../../internal/telemetry/naming.js';
import { inRepository } from '../support/repository.js';

const PAGE = inRepository('docs/metrics.md');
const GENERATED = /(?<=<!-- metrics.*-->\n)[\s\S]*(?=<!-- end -->)/;
const REPORTERS = { agent: 'Every agent', server: 'Servers', leader: 'The leader', client: 'Client agents' };
const read = (path) => readFileSync(inRepository(path), 'utf8');

t.test('the reference is the table of metrics (UPDATE_DOCS=1 rewrites it)', async (t) => {
  const section = (title, table) => {
    const rows = Object.entries(table).map(
      ([name, { kind, on, help, labels }]) =>
        `| \`${name}\` | ${kind} | ${REPORTERS[on]} | ${labels.map((label) => `\`${label}\``).join(', ')} | ${help} |\n`,
    );
    return `\n## ${title}\n\n| Name | Type | On | Labels | Meaning |\n|---|---|---|---|---|\n${rows.join('')}`;
  };
  const text = `${section('As in Consul', CONSUL_METRICS)}${section("Praetor's own", OWN_METRICS)}\n`;
  if (process.env.UPDATE_DOCS) writeFileSync(PAGE, readFileSync(PAGE, 'utf8').replace(GENERATED, text));
  t.equal(GENERATED.exec(readFileSync(PAGE, 'utf8'))?.[0], text);
});

t.test('the alerts and the dashboard use only metrics that exist', async (t) => {
  const declared = Object.keys(METRICS).map((name) => prometheusName(`consul.${name}`));
  const used = (read('deploy/monitoring/alerts.yml') + read('deploy/monitoring/dashboard.json')).match(/consul_\w+/g);
  t.strictSame(
    used.filter((name) => !declared.includes(name) && !declared.includes(name.replace(/_(sum|count)$/, ''))),
    [],
  );
});

t.test('every check has a section in the runbook, and every alert links to one', async (t) => {
  const sections = read('docs/runbook.md').match(/(?<=^## ).+/gm);
  const checks = /type CheckName =([^;]*);/.exec(read('internal/monitoring/problems.ts'))[1].match(/[a-z-]+/g);
  t.strictSame(sections.toSorted(), checks);
  for (const { alert, expr, annotations } of parse(read('deploy/monitoring/alerts.yml')).groups[0].rules) {
    const section = annotations.runbook_url.replace('docs/runbook.md#', '');
    t.ok(sections.includes(section), alert);
    t.equal(/check="(.*?)"/.exec(expr)?.[1] ?? section, section, alert);
  }
});
