import { create } from '@bufbuild/protobuf';
import { Proxy_UpstreamSchema } from '../../gen/praetor/catalog/v1/service_pb.js';
import type { Build } from './build.js';
import { filter, pack } from './envoy.js';
import { anyHost, fromRds } from './filters.js';
import { upstreamId } from './sidecar.js';
import { addUpstream } from './upstreams.js';

/** For a gRPC client with no proxy. Each target that it dials, as xds:///NAME or xds:///NAMESPACE/NAME, is an upstream. */
export function buildLibrary(build: Build, targets: Iterable<string>): void {
  build.each(targets, (target) => {
    const [destinationName, destinationNamespace] = target.split('/').reverse();
    const declared = build.proxy.upstreams.find((upstream) => upstreamId(upstream) === target);
    const way = addUpstream(
      build,
      declared ?? create(Proxy_UpstreamSchema, { destinationName, destinationNamespace }),
      '',
    );
    if (!way) return;
    const routes = fromRds(build.resources.add('routes', target, anyHost(target, way.routes)));
    const apiListener = pack('network.http_connection_manager', {
      ...routes,
      statPrefix: target,
      httpFilters: [filter('http.router', {})],
    });
    build.resources.add('listener', target, { apiListener: { apiListener } });
  });
}
