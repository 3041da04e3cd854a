import { promisify } from 'node:util';
import { credentials, Metadata } from '@grpc/grpc-js';
import * as messages from '../gen/hashicorp/consul/resource/resource.js';
import { ResourceServiceClient, ResourceServiceService } from '../gen/hashicorp/consul/resource/resource.js';

/** The ts-proto client, with promises and partial requests. */
export function grpcClient(t, address, metadata = {}, secured = undefined) {
  const raw = new ResourceServiceClient(address, secured ?? credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
    'grpc.ssl_target_name_override': 'localhost',
    'grpc.use_local_subchannel_pool': 1,
  });
  t.teardown(() => raw.close());
  const sent = Metadata.fromHttp2Headers(metadata);
  const client = { raw };
  for (const [name, { responseStream }] of Object.entries(ResourceServiceService)) {
    const { fromPartial } = Reflect.get(messages, `${name[0].toUpperCase()}${name.slice(1)}Request`);
    const call = responseStream ? raw[name] : promisify(raw[name]);
    client[name] = (request = {}) => call.call(raw, fromPartial(request), sent);
  }
  return client;
}
