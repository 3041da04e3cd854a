// Clients of the aggregated discovery service. They encode and decode with Envoy's definitions, not with ours.
import { fromBinary, fromJson, toBinary, toJson } from '@bufbuild/protobuf';
import { Client, credentials, Metadata } from '@grpc/grpc-js';
import { waitFor } from '../../sdk/testing.js';
import { envoyType, registry } from './envoy-api.js';
import { objections, referencesIn } from './envoy-rules.js';
import { faultsIn } from './pgv.js';

const URLS = {
  secret: 'type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret',
  cluster: 'type.googleapis.com/envoy.config.cluster.v3.Cluster',
  endpoints: 'type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment',
  listener: 'type.googleapis.com/envoy.config.listener.v3.Listener',
  routes: 'type.googleapis.com/envoy.config.route.v3.RouteConfiguration',
};
const KINDS = Object.keys(URLS);

/** A bare stream. What comes is in `responses`, and how it ended in `status`. */
export function adsStream(t, address, id, { isDelta = true, token = '', node = {}, onResponse = (_) => {} } = {}) {
  const [Request, Response] = ['Request', 'Response'].map((end) =>
    envoyType(`service.discovery.v3.${isDelta ? 'Delta' : ''}Discovery${end}`),
  );
  const client = new Client(address, credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
    'grpc.use_local_subchannel_pool': 1,
  });
  const call = client.makeBidiStreamRequest(
    `/envoy.service.discovery.v3.AggregatedDiscoveryService/${isDelta ? 'Delta' : 'Stream'}AggregatedResources`,
    (bytes) => Buffer.from(bytes),
    (bytes) => fromBinary(Response, bytes),
    Metadata.fromHttp2Headers(token ? { 'x-consul-token': token } : {}),
  );
  let introduction = { node: { id, user_agent_name: 'envoy', ...node } };
  const stream = {
    call,
    responses: [],
    faults: [],
    status: undefined,
    ended: () => waitFor(() => stream.status),
    send(kind, fields = {}) {
      call.write(toBinary(Request, fromJson(Request, { ...introduction, type_url: URLS[kind] ?? kind, ...fields })));
      introduction = {};
    },
  };
  call.on('error', () => {});
  call.on('status', (status) => Object.assign(stream, { status }));
  call.on('data', ({ typeUrl, nonce, resources, removedResources: removed = [] }) => {
    const anys = resources.map((each) => each.resource ?? each);
    stream.faults.push(...anys.flatMap((any) => faultsIn(any)));
    const schema = envoyType(typeUrl);
    const decoded = anys.map(({ value }) =>
      toJson(schema, fromBinary(schema, value), { registry, useProtoFieldName: true }),
    );
    const response = {
      kind: KINDS.find((kind) => URLS[kind] === typeUrl),
      nonce,
      removed,
      resources: Object.fromEntries(decoded.map((each) => [each.name ?? each.cluster_name, each])),
      versions: Object.fromEntries(resources.map(({ name, version }) => [name, version])),
    };
    stream.responses.push(response);
    onResponse(response);
  });
  t.teardown(() => {
    call.cancel();
    client.close();
  });
  return stream;
}

/** Asks as Envoy does: for all clusters and listeners, and for whatever those refer to. It keeps that in `has`. */
export function proxyFor(t, address, id, options = {}) {
  const { isDelta = true } = options;
  const has = Object.fromEntries(KINDS.map((kind) => [kind, {}]));
  const asked = { secret: [], endpoints: [], routes: [] };
  const follow = (kind, names) => {
    const [added, dropped] = [without(names, asked[kind]), without(asked[kind], names)];
    if (added.length + dropped.length === 0) return;
    asked[kind] = names;
    for (const name of dropped) delete has[kind][name];
    const change = { resource_names_subscribe: added, resource_names_unsubscribe: dropped };
    stream.send(kind, isDelta ? change : { resource_names: names });
  };
  const onResponse = ({ kind, nonce, resources, removed }) => {
    has[kind] = { ...((isDelta || kind in asked) && has[kind]), ...resources };
    for (const name of removed) delete has[kind][name];
    stream.faults.push(...Object.values(resources).flatMap(objections));
    stream.send(kind, { response_nonce: nonce, ...(!isDelta && { resource_names: asked[kind] ?? [] }) });
    for (const each of Object.keys(asked)) follow(each, referencesIn(has)[each]);
  };
  const stream = adsStream(t, address, id, { ...options, onResponse });
  stream.send('cluster');
  stream.send('listener');
  /** Waits until every reference resolves and the probe holds. It throws if Envoy would have refused anything. */
  const until = async (probe = (_) => true) => {
    const outcome = await waitFor(() => {
      if (stream.status) return stream.faults.push(`the stream has ended: ${stream.status.details}`);
      const missing = Object.entries(referencesIn(has)).flatMap(([kind, names]) =>
        without(names, Object.keys(has[kind])),
      );
      if (missing.length > 0) throw new Error(`it lacks ${missing}`);
      return stream.responses.some(({ kind }) => kind === 'listener') && probe(has);
    }, 20_000);
    if (stream.faults.length > 0) throw new Error(stream.faults.join('\n'));
    return outcome;
  };
  return Object.assign(stream, { has, until });
}

const without = (names, others) => names.filter((name) => !others.includes(name));
