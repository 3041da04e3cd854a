import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { counters } from '../../examples/counters/counters.js';
import { inRepository } from '../support/repository.js';
import { serverFor } from '../support/server.js';

const read = (path) => readFileSync(inRepository(path), 'utf8');
const pages = [
  'README.md',
  ...readdirSync(inRepository('docs')).flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : [])),
];
const proseOf = (page) => read(page).replace(/^ *```.*?^ *```/gms, '');
const anchorOf = (heading) =>
  heading
    .toLowerCase()
    .replace(/[^\w -]/g, '')
    .replaceAll(' ', '-');

t.test('the module in docs/architecture.md is the example, and works', async (t) => {
  t.ok(read('docs/architecture.md').includes(read('examples/counters/counters.ts')));
  const { http } = await serverFor(t, { modules: [counters] });
  const { index } = await http.get('/demo/counter/visits');
  const blocked = http.get(`/demo/counter/visits?index=${index}`);
  t.equal((await http.send('POST', '/demo/counter/visits')).json, 1);
  t.equal((await blocked).json, 1);
});

t.test('every link in the docs leads to a file, and to a heading if it names one', async (t) => {
  const broken = pages.flatMap((page) =>
    [...proseOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)].flatMap(([link, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      if (!existsSync(inRepository(target))) return `${page}: ${link}`;
      const anchors = anchor ? (proseOf(target).match(/(?<=^#+ ).+/gm) ?? []).map(anchorOf) : [];
      return anchor && !anchors.includes(anchor) ? `${page}: ${link}` : [];
    }),
  );
  t.strictSame(broken, []);
});

t.test("the README's manual lists every page", async (t) => {
  t.strictSame(
    pages.slice(1).filter((page) => !read('README.md').includes(`](${page})`)),
    [],
  );
});
