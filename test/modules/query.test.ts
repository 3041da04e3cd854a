import t from 'tap';
import { createSession, instance, lookUp, must, register } from '../support/discovery.js';
import { serverFor } from '../support/server.js';

const { http, addresses } = await serverFor(t, { ports: { dns: 0 } });
const create = async (query) => (await must(http.send('POST', '/v1/query', query))).json.ID;
const run = async (name) =>
  (await http.get(`/v1/query/${name}/execute`)).json.Nodes.map(({ Node }) => Node.Node).sort();
await register(http, 'a', { ...instance('db', 'passing', { Tags: ['primary'] }), Address: '192.0.2.7' });
await register(http, 'b', instance('db', 'warning'));
await register(http, 'c', instance('db', 'critical'));

t.test('a query picks by health and tags, and follows the catalog', async (t) => {
  await create({ Name: 'any', Service: { Service: 'db' } });
  await create({ Name: 'others', Service: { Service: 'db', Tags: ['!primary'], IgnoreCheckIDs: ['db-up'] } });
  t.strictSame(
    [await run('any'), await run('others')],
    [
      ['a', 'b'],
      ['b', 'c'],
    ],
  );
  await register(http, 'b', instance('db', 'critical'));
  t.strictSame(await run('any'), ['a']);
});

t.test('a template is filled in from the name, over DNS too', async (t) => {
  const Template = { Type: 'name_prefix_match', Regexp: '^geo-(.*?)-(.*)$' };
  const variable = (text) => `$\{${text}}`;
  const Service = { Service: variable('match(1)'), Tags: [variable('match(2)')] };
  await create({ Name: 'geo-', Template, Service, DNS: { TTL: '7s' } });
  t.match((await lookUp(addresses.dns[0], 'geo-db-primary.query.consul')).answers, [{ data: '192.0.2.7', ttl: 7 }]);
  t.strictSame(await run('geo-db-other'), []);
  const faulty = { Name: 'bad', Template, Service: { Service: variable('name.middle') } };
  t.match(await http.send('POST', '/v1/query', faulty), { status: 400, text: 'name.middle' });
});

t.test('one with a session ends with it', async (t) => {
  const Session = await createSession(http, { Node: 'a', NodeChecks: [] });
  const id = await create({ Session, Service: { Service: 'db' } });
  t.equal((await http.get(`/v1/query/${id}`)).status, 200);
  await http.put(`/v1/session/destroy/${Session}`);
  t.equal((await http.get(`/v1/query/${id}`)).status, 404);
});
