import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, durable } from '../support/binary.js';
import { patroniDirectory, startMember } from '../support/patroni.js';
import { scratchDirectory } from '../support/server.js';

const eventually = (probe) => waitFor(probe, 120_000);

t.test('two PostgreSQL nodes elect a primary, and fail over when it dies', async (t) => {
  const { address, http } = await agentFor(t, durable(scratchDirectory()));
  const cwd = patroniDirectory();
  const members = { a: await startMember(t, 'a', address, cwd), b: await startMember(t, 'b', address, cwd) };
  const leader = async () => members[(await http.get('/v1/kv/service/pg/leader?raw')).text];
  const portsTagged = async (tag) =>
    (await http.get(`/v1/health/service/pg?passing&tag=${tag}`)).json.map(({ Service }) => Service.Port).join();

  const primary = await eventually(leader);
  const replica = Object.values(members).find((member) => member !== primary);
  await eventually(async () => (await portsTagged('replica')) === String(replica.port));
  t.equal(await primary.sql('create table t as select 42 as n'), 'SELECT 1');
  await eventually(async () => (await replica.sql('select n from t')) === '42');
  t.equal(await leader(), primary);

  primary.crash();
  await eventually(async () => (await portsTagged('master')) === String(replica.port));
  t.equal(await leader(), replica);
  await eventually(async () => (await replica.sql('insert into t values (43)')) === 'INSERT 0 1');
  t.equal(await replica.sql('select sum(n) from t'), '85');
});
