import { readFileSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { methodOf } from '../../internal/gateway/route.js';
import { inRepository } from '../support/repository.js';
import { routes } from '../support/routes.js';

const PAGE = inRepository('docs/http-api.md');
const TABLE = /(?<=<!-- routes.*-->\n)(\|.*\n)*/;

t.test('the route reference is the route table (UPDATE_DOCS=1 rewrites it)', async (t) => {
  const rows = routes.map((route) => {
    const params = Object.keys(route.params ?? {}).map((name) => `\`${name}\``);
    return `| \`${methodOf(route)} ${route.path}\` | ${route.summary} | ${params.join(', ')} | ${['query' in route && 'blocks', route.cached && 'cached'].filter(Boolean).join(', ')} |\n`;
  });
  const table = `| Route | Purpose | Parameters | Reads |\n|---|---|---|---|\n${rows.join('')}`;
  if (process.env.UPDATE_DOCS) writeFileSync(PAGE, readFileSync(PAGE, 'utf8').replace(TABLE, table));
  t.equal(TABLE.exec(readFileSync(PAGE, 'utf8'))?.[0], table);
});
