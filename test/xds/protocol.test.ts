import { status } from '@grpc/grpc-js';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { rule } from '../support/acl.js';
import { adsStream, proxyFor } from '../support/ads.js';
import { must } from '../support/discovery.js';
import { meshFor, upstreams } from '../support/envoy-mesh.js';
import { allAt, endpointsIn, named } from '../support/envoy-rules.js';

const shortNames = (resources) =>
  Object.keys(resources)
    .map((name) => name.split(/[.:]/)[0])
    .sort();
const outline = (responses) => responses.map(({ kind, resources }) => `${kind} ${shortNames(resources)}`);
const READS_NODES = rule('node_prefix', '', 'read');

async function webFor(t, options = {}) {
  const mesh = await meshFor(t, options);
  await mesh.sidecar('web', { Upstreams: upstreams('db', 'cache') });
  return mesh;
}

/** Makes a change and waits for it, so that whatever was going to be sent before it has come. */
async function flush(mesh, proxy) {
  await mesh.native('db', 1);
  await proxy.until(({ endpoints }) => endpointsIn(named(endpoints, 'db')).length === 1);
}

for (const isDelta of [true, false])
  t.test(isDelta ? 'delta' : 'state of the world', async (t) => {
    const settled = async (t) => {
      const mesh = await webFor(t);
      const proxy = proxyFor(t, mesh.address, 'web-proxy', { isDelta });
      await proxy.until();
      const before = proxy.responses.length;
      return { mesh, proxy, news: () => outline(proxy.responses.slice(before)) };
    };

    t.test('only what has changed is sent', async (t) => {
      const { mesh, proxy, news } = await settled(t);
      await mesh.native('other', 1);
      await flush(mesh, proxy);
      t.same(news(), ['endpoints db']);
      await mesh.entry('service-intentions', 'web', { Sources: [{ Name: 'api', Action: 'deny' }] });
      await waitFor(() => news().length > 1);
      t.same(news().slice(1), [isDelta ? 'listener public_listener' : 'listener cache,db,public_listener']);
    });

    t.test('a changed cluster is followed by its instances, which Envoy waits for', async (t) => {
      const { mesh, news } = await settled(t);
      await mesh.entry('service-resolver', 'db', { ConnectTimeout: '1s' });
      await waitFor(() => news().length > 1);
      t.same(news(), [isDelta ? 'cluster db' : 'cluster cache,db,local_app', 'endpoints db']);
    });

    t.test('a new cluster comes before its listener, and an old one goes after', async (t) => {
      const { mesh, proxy, news } = await settled(t);
      await mesh.sidecar('web', { Upstreams: upstreams('db', 'queue') });
      await proxy.until(({ cluster }) => String(shortNames(cluster)) === 'db,local_app,queue');
      t.same(shortNames(proxy.has.listener), ['db', 'public_listener', 'queue']);
      t.match(news(), [/^cluster .*queue/, /^endpoints queue/, /^listener .*queue/, /^cluster/]);
    });

    t.test('a refusal is logged, and the same is not sent again', async (t) => {
      const { mesh, proxy, news } = await settled(t);
      const { nonce } = proxy.responses.findLast(({ kind }) => kind === 'listener');
      proxy.send('listener', { response_nonce: nonce, error_detail: { message: 'cannot bind' } });
      proxy.send('type.googleapis.com/envoy.service.runtime.v3.Runtime');
      await waitFor(() => mesh.logged.some(({ reason }) => /web-proxy.*cannot bind/.test(reason)));
      await flush(mesh, proxy);
      t.same(news(), ['endpoints db']);
    });

    t.test('what a refused response held is sent again with the next change of its kind', async (t) => {
      const mesh = await webFor(t);
      const stream = adsStream(t, mesh.address, 'web-proxy', { isDelta });
      const change = async (name, ConnectTimeout, answer) => {
        const before = stream.responses.length;
        stream.send('cluster', { response_nonce: stream.responses.at(-1).nonce, ...answer });
        await waitFor(() => !answer.error_detail || mesh.logged.some(({ reason }) => /invalid/.test(reason)));
        await mesh.entry('service-resolver', name, { ConnectTimeout });
        return outline(await waitFor(() => stream.responses.length > before && stream.responses.slice(before)));
      };
      stream.send('cluster');
      await waitFor(() => stream.responses.length > 0);
      t.same(await change('db', '1s', { error_detail: { message: 'db is invalid' } }), ['cluster cache,db,local_app']);
      t.same(await change('db', '2s', {}), [isDelta ? 'cluster db' : 'cluster cache,db,local_app']);
    });

    t.test('and at once, but only once, if that change was sent before the refusal came', async (t) => {
      const mesh = await webFor(t);
      const stream = adsStream(t, mesh.address, 'web-proxy', { isDelta });
      const response = (count) => waitFor(() => stream.responses[count]);
      const refuse = ({ nonce }) => stream.send('cluster', { response_nonce: nonce, error_detail: { message: 'no' } });
      stream.send('cluster');
      const first = await response(0);
      await mesh.entry('service-resolver', 'db', { ConnectTimeout: '1s' });
      const second = await response(1);
      for (const each of [first, second]) refuse(each);
      refuse(await response(2));
      stream.send('listener');
      await response(3);
      t.match(outline(stream.responses.slice(2)), ['cluster cache,db,local_app', /^listener/]);
    });

    t.test('a rotation of the root sends secrets alone, and the roots no later than the leaf', async (t) => {
      const { mesh, proxy, news } = await settled(t);
      const leaf = () => allAt(proxy.has.secret, 'certificate_chain')[0].inline_string;
      const old = leaf();
      const Config = { PrivateKeyType: 'ec', PrivateKeyBits: 384 };
      await must(mesh.http.put('/v1/connect/ca/configuration', { Provider: 'consul', Config }));
      await proxy.until(() => leaf() !== old);
      t.equal(allAt(proxy.has.secret, 'trusted_ca')[0].inline_string.match(/BEGIN/g).length, 2);
      await flush(mesh, proxy);
      t.match(news().join(';'), /^secret (leaf,)?roots;(secret \S+;)*endpoints db$/);
    });

    t.test('a stream ends with its reason', async (t) => {
      const { mesh, proxy } = await settled(t);
      await mesh.local({ Name: 'plain' });
      const ending = (id) => proxyFor(t, mesh.address, id, { isDelta }).ended();
      t.match(await ending('nobody'), { code: status.NOT_FOUND, details: 'no service has the ID "nobody"' });
      t.match(await ending('plain'), { code: status.INVALID_ARGUMENT, details: 'neither a proxy' });
      t.match(await ending(''), { code: status.INVALID_ARGUMENT, details: 'needs a node' });
      const garbled = adsStream(t, mesh.address, 'web-proxy', { isDelta });
      garbled.call.write(Buffer.of(0x0a, 0xff, 0xff));
      t.match(await garbled.ended(), { code: status.INVALID_ARGUMENT, details: 'not one of xDS' });
      const finished = proxyFor(t, mesh.address, 'web-proxy', { isDelta });
      await finished.until();
      finished.call.end();
      t.match(await finished.ended(), { code: status.OK });
      await must(mesh.http.put('/v1/agent/service/deregister/web-proxy'));
      t.match(await proxy.ended(), { code: status.NOT_FOUND });
    });

    t.test('the agent stops promptly with streams open', async (t) => {
      const { mesh, proxy } = await settled(t);
      const silent = adsStream(t, mesh.address, 'web-proxy', { isDelta });
      await flush(mesh, proxy);
      const began = performance.now();
      await mesh.stop();
      t.ok(performance.now() - began < 2000);
      for (const stream of [proxy, silent]) t.match(await stream.ended(), { code: status.UNAVAILABLE });
    });
  });

t.test('a proxy that comes back is sent only what it lacks', async (t) => {
  const mesh = await webFor(t);
  const first = proxyFor(t, mesh.address, 'web-proxy');
  await first.until();
  const versionsOf = (wanted) =>
    Object.assign({}, ...first.responses.filter(({ kind }) => kind === wanted).map(({ versions }) => versions));
  const [clusters, endpoints] = [versionsOf('cluster'), versionsOf('endpoints')];
  const second = adsStream(t, mesh.address, 'web-proxy');
  const db = named(first.has.cluster, 'db').name;
  second.send('cluster', { initial_resource_versions: { ...clusters, [db]: 'old', gone: 'old' } });
  await waitFor(() => second.responses.length > 0);
  t.same(second.responses[0].removed, ['gone']);
  second.send('endpoints', { resource_names_subscribe: Object.keys(endpoints), initial_resource_versions: endpoints });
  await waitFor(() => second.responses.length > 1);
  t.same(outline(second.responses), ['cluster db', 'endpoints db']);
});

t.test('under ACLs', async (t) => {
  const mesh = await webFor(t, { isGuarded: true });
  const open = ({ token }, id = 'web-proxy') => proxyFor(t, mesh.address, id, { token });
  const OWN = rule('service', 'web', 'write') + READS_NODES;

  t.test('a token that may not be the service gets nothing', async (t) => {
    const reader = await mesh.grant(rule('service_prefix', '', 'read') + rule('service', 'db', 'write'));
    for (const holder of [{ token: '' }, { token: '00000000-0000-4000-8000-000000000001' }, reader]) {
      const proxy = open(holder);
      t.match(await proxy.ended(), { code: status.PERMISSION_DENIED });
      t.same(proxy.responses, []);
    }
  });

  t.test("the token may be in the node's metadata", async (t) => {
    const { token } = await mesh.grant(OWN);
    const proxy = proxyFor(t, mesh.address, 'web-proxy', { node: { metadata: { token } } });
    t.ok(await proxy.until(({ secret }) => secret['leaf:default/web']));
  });

  t.test('an upstream is left out for as long as it may not be read', async (t) => {
    const holder = await mesh.grant(OWN + rule('service', 'db', 'read'));
    const { has, until } = open(holder);
    await until();
    t.same(shortNames(has.listener), ['db', 'public_listener']);
    await holder.regrant(OWN + rule('service', 'cache', 'read'));
    await until(() => String(shortNames(has.listener)) === 'cache,public_listener');
  });

  t.test('an open stream ends when its token is revoked, or loses the service', async (t) => {
    for (const withdraw of [
      (holder) => holder.revoke(),
      (holder) => holder.regrant(rule('service_prefix', '', 'read')),
    ]) {
      const holder = await mesh.grant(OWN + rule('service_prefix', '', 'read'));
      const proxy = open(holder);
      await proxy.until();
      await withdraw(holder);
      t.match(await proxy.ended(), { code: status.PERMISSION_DENIED });
    }
  });

  t.test('a terminating gateway gets only the keys that it may have', async (t) => {
    await mesh.local({ Kind: 'terminating-gateway', Name: 'gate', Port: 8443 });
    await mesh.entry('terminating-gateway', 'gate', { Services: [{ Name: 'mail' }, { Name: 'web' }] });
    const rules = rule('service', 'gate', 'write') + rule('service_prefix', '', 'read') + READS_NODES;
    const holder = await mesh.grant(rules + rule('service', 'mail', 'write'));
    const proxy = open(holder, 'gate');
    await proxy.until();
    t.same(
      allAt(proxy.has.listener, 'server_names').map((name) => name.split('.')[0]),
      ['mail'],
    );
    const asker = adsStream(t, mesh.address, 'gate', { token: holder.token });
    asker.send('secret', { resource_names_subscribe: ['*', 'leaf:default/web', 'leaf:default/mail'] });
    t.same(Object.keys((await waitFor(() => asker.responses[0])).resources), ['leaf:default/mail']);
    await holder.regrant(rules);
    await proxy.until(({ listener }) => allAt(listener, 'server_names').length === 0);
  });
});
