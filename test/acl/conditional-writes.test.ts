import t from 'tap';
import { guardedServer } from '../support/acl.js';
import { must } from '../support/discovery.js';

const { root, make, grant } = await guardedServer(t);
const outsider = await grant('');

for (const [path, given] of Object.entries({
  'acl/policy': { Name: 'p' },
  'acl/role': { Name: 'r' },
  'acl/token': {},
  namespace: { Name: 'n' },
})) {
  t.test(`?cas guards a change of /v1/${path}`, async (t) => {
    const made = await make(`${path}?cas=0`, given);
    const at = (index) => `/v1/${path}/${made.AccessorID ?? made.ID ?? made.Name}?cas=${index}`;
    const { ModifyIndex } = (await must(root.put(at(made.ModifyIndex), { ...made, Description: 'first' }))).json;
    t.equal((await root.put(at(made.ModifyIndex), { ...made, Description: 'second' })).status, 409);
    t.equal((await root.del(at(made.ModifyIndex))).status, 409);
    t.equal((await outsider.put(at(made.ModifyIndex), made)).status, 403);
    t.match((await root.get(at(0))).json, { Description: 'first', ModifyIndex });
    t.equal((await root.del(at(ModifyIndex))).status, 200);
  });
}

t.test('with ?cas=0, a create does not replace what has that name', async (t) => {
  await make('namespace', { Name: 'taken', Description: 'theirs' });
  for (const Name of ['taken', 'default'])
    t.match(await root.put('/v1/namespace?cas=0', { Name }), { status: 409, text: 'exists already' });
});
