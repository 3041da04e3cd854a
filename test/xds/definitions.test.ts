import { fromJson, toBinary } from '@bufbuild/protobuf';
import t from 'tap';
import * as discovery from '../../gen/praetor/xds/v1/discovery_pb.js';
import { ENVOY_TYPES, pack } from '../../internal/xds/envoy.js';
import { envoyType, registry } from '../support/envoy-api.js';
import { objections } from '../support/envoy-rules.js';
import { faultsIn } from '../support/pgv.js';

function differences(ours, theirs, seen = new Set()) {
  const pair = `${ours.typeName} ${theirs.typeName}`;
  if (seen.has(pair)) return [];
  seen.add(pair);
  if ([ours, theirs].some(({ typeName }) => typeName.startsWith('google.protobuf.')))
    return ours.typeName === theirs.typeName ? [] : [pair];
  const outline = (field) =>
    String([field.number, field.fieldKind, field.listKind, field.mapKey, field.proto.type, field.scalar]);
  return ours.fields.flatMap((field) => {
    const twin = theirs.fields.find(({ name }) => name === field.name);
    if (!twin || outline(twin) !== outline(field)) return `${theirs.typeName}.${field.name}`;
    if (field.message) return differences(field.message, twin.message, seen);
    const strangers = field.enum?.values.filter(({ name, number }) => twin.enum.value[number]?.name !== name) ?? [];
    return strangers.map(({ name }) => `${twin.enum.typeName}.${name}`);
  });
}

function anyOf(type, json) {
  const schema = envoyType(type);
  return { typeUrl: schema.typeName, value: toBinary(schema, fromJson(schema, json, { registry })) };
}

t.test("every field and enum value of ours has Envoy's name, number, type and cardinality", async (t) => {
  const messages = ['DiscoveryRequest', 'DiscoveryResponse', 'DeltaDiscoveryRequest', 'DeltaDiscoveryResponse'];
  const roots = [
    ...Object.values(ENVOY_TYPES),
    ...messages.map((name) => [`service.discovery.v3.${name}`, Reflect.get(discovery, `${name}Schema`)]),
  ];
  for (const [name, schema] of roots) t.same(differences(schema, envoyType(name)), [], name);
  t.match(differences(ENVOY_TYPES.cluster[1], envoyType(ENVOY_TYPES.listener[0])), [/Listener\.type/]);
});

t.test('the checks find fault with bad messages', async (t) => {
  const route = (each) => pack('routes', { virtualHosts: [{ name: 'a', domains: ['*'], routes: [each] }] });
  const cases = [
    [pack('cluster', {}), 'Cluster.name: min_len'],
    [pack('cluster', { name: 'a', connectTimeout: {} }), 'connect_timeout: gt'],
    [pack('cluster', { name: 'a', lbPolicy: 99 }), 'lb_policy: defined_only'],
    [pack('cluster', { name: 'a', outlierDetection: { maxEjectionPercent: 101 } }), 'max_ejection_percent: lte'],
    [pack('routes', { virtualHosts: [{ name: 'a' }] }), 'domains: min_items'],
    [pack('routes', { virtualHosts: [{ name: 'a', domains: ['a\n'] }] }), 'domains: items'],
    [route({ route: { cluster: 'a' } }), 'match: required'],
    [route({ match: { prefix: '/' } }), 'action: required'],
    [route({ match: { prefix: '/', path: '/a' }, route: { cluster: 'a' } }), 'would not read all'],
    [{ ...pack('http.router', {}), value: Uint8Array.of(0xf8, 0x07, 1) }, 'would not read all'],
    [
      pack('listener', { filterChains: [{ filters: [{ name: 'a', typedConfig: pack('network.rbac', {}) }] }] }),
      'typed_config.stat_prefix: min_len',
    ],
  ];
  for (const [any, fault] of cases) t.match(faultsIn(any), [fault], fault);
  t.same(faultsIn(route({ match: { prefix: '/' }, route: { cluster: 'a' } })), []);
  const listed = anyOf('config.core.v3.SchemeHeaderTransformation', { scheme_to_overwrite: 'http' });
  t.throws(() => faultsIn(listed), /the rule string.in .* is not known/);
  t.match(objections({ virtual_hosts: [{ domains: ['a'] }, { domains: ['A'] }] }), ['there twice']);
});
