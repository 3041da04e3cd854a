import { buffer } from 'node:stream/consumers';
import { encode } from '@msgpack/msgpack';
import fc from 'fast-check';
import t from 'tap';
import { writeArchive } from '../../internal/storage/snapshot/archive.js';
import { guardedServer } from '../support/acl.js';
import { must } from '../support/discovery.js';

const { root: http, logged } = await guardedServer(t);
const stateOf = (...records) =>
  Buffer.concat([{ LastIndex: 900 }, ...records.flat()].map((each) => Buffer.from(encode(each))));
const restore = async (state) =>
  http.put('/v1/snapshot', await buffer(writeArchive({ Version: 1, Index: 900 }, [state], new Date())));
const key = (Key, Value = 'v') => [2, { Key, Value }];
const entry = (Entry) => [22, Buffer.concat([Entry.Kind, { Entry }].map((each) => Buffer.from(encode(each))))];
const SAMPLE = stateOf(
  [0, { Node: 'n', Address: '127.0.0.1', Service: { ID: 'web', Service: 'web', Port: 80 } }],
  key('a'),
  entry({ Kind: 'service-defaults', Name: 'web', Protocol: 'http' }),
  [17, { AccessorID: crypto.randomUUID(), SecretID: crypto.randomUUID() }],
);

t.test('what is left out is named, in the answer and in the log', async (t) => {
  const { json } = await restore(
    stateOf(key('a'), [40, {}], [5, { Key: 'gone' }], entry({ Kind: 'api-gateway', Name: 'edge' })),
  );
  t.same(json.Skipped, [
    'record of type 40 (1): Praetor has no use for it',
    'config entry "api-gateway/edge": Praetor has no API gateways',
  ]);
  t.same(
    logged.flatMap(({ what }) => what ?? []),
    json.Skipped,
  );
  t.ok((await http.get('/v1/kv/a')).index > 900);
});

t.test('it takes what Consul does: any output and status, and resolvers that depend on each other', async (t) => {
  const Check = { CheckID: 'c', Name: 'c', Status: 'unknown', Output: Buffer.from('a\r\n\0é').subarray(0, -1) };
  const resolver = (Name, Service) =>
    entry({ Kind: 'service-resolver', Name, Subsets: { v1: {} }, Failover: { '*': { Service, ServiceSubset: 'v1' } } });
  await must(restore(stateOf([0, { Node: 'n', Address: '127.0.0.1', Check }], resolver('a', 'b'), resolver('b', 'a'))));
  t.match((await http.get('/v1/health/node/n')).json, [{ Status: 'critical', Output: 'a\r\n\0\ufffd' }]);
  t.equal((await http.get('/v1/config/service-resolver/a')).json.Failover['*'].Service, 'b');
});

t.test('a file that is damaged, unbounded or refused in part changes nothing', async (t) => {
  await must(http.put('/v1/kv/a', 'current'));
  const after = (...bytes) => Buffer.concat([stateOf(key('a')), Buffer.from([2, ...bytes])]);
  for (const [state, text] of [
    [SAMPLE.subarray(0, -3), 'ends inside a value'],
    [after(), 'its last record is missing'],
    [after(0xdd, 0xff, 0xff, 0xff, 0xff), 'too many values'],
    [after(...new Array(100).fill(0x91), 0), 'nested too deeply'],
    [stateOf(key('a'), key(Buffer.from([0xff]))), /a key of the snapshot cannot be read: its Key "." is not UTF-8/],
    [stateOf(key('a'), key('big', 'x'.repeat(600_000))), /nothing was restored.*\nkey "big": .*too large/],
    [stateOf([19, { ID: crypto.randomUUID(), Name: 'p', Rules: 'key "a" {' }]), 'policy "p"'],
  ])
    t.match(await restore(state), { status: 400, text });
  t.equal((await http.get('/v1/kv/a?raw')).text, 'current');
});

t.test('a state with changed bytes is restored or refused, and never fails the server', async (t) => {
  const changes = fc.array(fc.tuple(fc.nat(SAMPLE.length - 1), fc.nat(255)), { minLength: 1, maxLength: 4 });
  const statuses = new Set();
  const property = fc.asyncProperty(changes, async (each) => {
    const state = Buffer.from(SAMPLE);
    for (const [at, byte] of each) state[at] = byte;
    const { status } = await restore(state);
    statuses.add(status);
    return status === 200 || status === 400;
  });
  await fc.assert(property, { numRuns: 200, examples: [[[[0, SAMPLE[0]]]]] });
  t.same([...statuses].sort(), [200, 400]);
});
