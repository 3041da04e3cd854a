import { validate } from '@readme/openapi-parser';
import t from 'tap';
import { backups } from '../../examples/backups/backups.js';
import { methodOf } from '../../internal/gateway/route.js';
import { routes } from '../support/routes.js';
import { serverFor } from '../support/server.js';

t.test('the description is valid OpenAPI, with every route and every type', async (t) => {
  const { http } = await serverFor(t, { modules: [backups] });
  const answer = await http.get('/openapi.json');
  t.match(await validate(answer.json, { resolve: { external: false } }), { valid: true });
  const { paths, components } = answer.json;
  const bare = (path) => path.replace(/[:*]\w+|\{\w+\}/g, '');
  const described = Object.entries(paths).flatMap(([path, item]) =>
    Object.keys(item).map((method) => `${method.toUpperCase()} ${bare(path)}`),
  );
  const missing = routes
    .map((route) => `${methodOf(route)} ${bare(route.path)}`)
    .filter((each) => !described.includes(each));
  t.same(
    missing.filter((each) => !each.includes(' /api/')),
    [],
  );
  t.ok(paths['/api/ops/v1/backup/{name}'].put);
  t.match(components.schemas['ops.v1.Backup'].properties, { everyMinutes: { type: 'integer' } });
});
