// The streams of xDS on the gRPC endpoint, in both variants.
import assert from 'node:assert/strict';
import { connect } from 'node:http2';
import { fromJson, toBinary } from '@bufbuild/protobuf';
import t from 'tap';
import { DeltaDiscoveryRequestSchema, DiscoveryRequestSchema } from '../../gen/praetor/xds/v1/discovery_pb.js';
import { meshFor, upstreams } from '../support/envoy-mesh.js';
import { assertClear, assertNoErrors, extremes, fuzz } from './harness.js';
import { enveloped } from './http2.js';
import { emptyFields, mutateBytes, mutateValue, nested, some } from './mutators.js';

const node = { id: 'web-proxy', userAgentName: 'envoy', metadata: { namespace: 'default', token: '' } };
const common = {
  node,
  typeUrl: 'type.googleapis.com/envoy.config.cluster.v3.Cluster',
  responseNonce: '1',
  errorDetail: { message: 'no' },
};
const variants = {
  Stream: [DiscoveryRequestSchema, { ...common, resourceNames: ['*', 'a'] }],
  Delta: [
    DeltaDiscoveryRequestSchema,
    { ...common, resourceNamesSubscribe: ['*'], resourceNamesUnsubscribe: ['a'], initialResourceVersions: { a: '1' } },
  ],
};

const encode = (variant, json = variants[variant][1]) =>
  Buffer.from(toBinary(variants[variant][0], fromJson(variants[variant][0], json)));

function oddRequest(random, variant) {
  if (random() < 0.4) return mutateBytes(random, encode(variant));
  try {
    return encode(variant, mutateValue(random, variants[variant][1]));
  } catch {
    // No message can hold that value.
    return oddRequest(random, variant);
  }
}

t.test('xDS', async (t) => {
  const mesh = await meshFor(t);
  await mesh.sidecar('web', { Upstreams: upstreams('db') });
  const session = connect(`http://${mesh.address}`);
  t.teardown(() => session.destroy());

  /** Resolves to the status and its message. With `later`, those requests follow the first answer. */
  async function call([variant, first, later]) {
    const stream = session.request({
      ':method': 'POST',
      ':path': `/envoy.service.discovery.v3.AggregatedDiscoveryService/${variant}AggregatedResources`,
      'content-type': 'application/grpc',
      te: 'trailers',
    });
    const outcome = await new Promise((resolve, reject) => {
      const take = (got) =>
        'grpc-status' in got && resolve(`${got['grpc-status']} ${decodeURIComponent(got['grpc-message'])}`);
      stream.on('response', take).on('trailers', take).on('error', reject).resume();
      stream.write(enveloped(first));
      if (later) stream.once('data', () => stream.end(Buffer.concat(later.map(enveloped))));
      else stream.end();
    });
    assertClear(outcome);
    assert.doesNotMatch(outcome, /^(2|13) /);
    assertNoErrors(mesh);
    return outcome;
  }

  const oddStream = (random) => {
    const variant = random.pick(Object.keys(variants));
    if (random() < 0.5) return [variant, oddRequest(random, variant)];
    return [variant, encode(variant), some(random, 3, () => oddRequest(random, variant))];
  };
  await fuzz(t, 'xDS streams', 60, oddStream, call);

  // The node's metadata has one key, whose value is a list.
  const crowded = nested(1, nested(3, nested(1, nested(2, nested(6, emptyFields(1, 4e6))))));
  const names = Array.from({ length: 100_000 }, (_, n) => `n${n}`);
  await extremes(
    t,
    [
      ['millions of values in the metadata', ['Delta', crowded], /^3 .*fields/],
      ['too many names', ['Stream', encode('Stream', { ...common, resourceNames: names })], /^3 .*at most/],
    ],
    call,
  );
  t.equal(await call(['Delta', encode('Delta'), []]), '0 OK');
});
