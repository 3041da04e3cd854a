import t from 'tap';
import { proxyFor } from '../support/ads.js';
import { meshFor } from '../support/envoy-mesh.js';
import { allAt, named } from '../support/envoy-rules.js';

t.test("the mesh entry's RequestNormalization reaches a sidecar's public listener", async (t) => {
  const mesh = await meshFor(t);
  await mesh.entry('service-defaults', 'web', { Protocol: 'http' });
  await mesh.sidecar('web');
  const proxy = proxyFor(t, mesh.address, 'web-proxy');
  const manager = () =>
    allAt(named(proxy.has.listener, 'public_listener'), 'typed_config').find(({ route_config }) => route_config);
  await proxy.until();
  t.has(manager(), { normalize_path: true, merge_slashes: undefined });
  const set = (RequestNormalization) => mesh.entry('mesh', 'mesh', { HTTP: { Incoming: { RequestNormalization } } });
  const settings = {
    InsecureDisablePathNormalization: true,
    MergeSlashes: true,
    PathWithEscapedSlashesAction: 'UNESCAPE_AND_FORWARD',
    HeadersWithUnderscoresAction: 'DROP_HEADER',
  };
  await set(settings);
  await proxy.until(() => manager().merge_slashes);
  t.has(manager(), {
    normalize_path: false,
    path_with_escaped_slashes_action: 'UNESCAPE_AND_FORWARD',
    common_http_protocol_options: { headers_with_underscores_action: 'DROP_HEADER' },
  });
  t.strictSame((await mesh.http.get('/v1/config/mesh/mesh')).json.HTTP.Incoming.RequestNormalization, settings);
  await t.rejects(set({ PathWithEscapedSlashesAction: 'merge' }), { message: 'must be one of' });
});
