import t from 'tap';
import { bypassProxy, proxyFor } from '../../internal/lib/http/proxy-environment.js';

const originFor = (url, env) => proxyFor(new URL(url), env)?.origin;

t.test('each scheme has its own variable, and the upper-case name wins unless it is empty', async (t) => {
  t.equal(originFor('https://a.test', { HTTPS_PROXY: 'upper:1', https_proxy: 'lower:1' }), 'http://upper:1');
  t.equal(originFor('https://a.test', { HTTPS_PROXY: '', https_proxy: 'https://lower:1' }), 'https://lower:1');
  t.equal(originFor('http://a.test', { http_proxy: 'plain:1', HTTPS_PROXY: 'secure:1' }), 'http://plain:1');
  t.equal(originFor('https://a.test', { HTTP_PROXY: 'plain:1' }), undefined);
  t.equal(originFor('http://a.test', { HTTP_PROXY: 'plain:1', no_proxy: 'a.test' }), undefined);
});

t.test('loopback and what NO_PROXY lists are reached directly', async (t) => {
  for (const [NO_PROXY, direct, proxied] of [
    ['', 'LocalHost 127.0.0.1 127.9.9.9:1 [::1] [::ffff:127.0.0.1] 0.0.0.0', 'localhost.test 192.0.2.1'],
    ['A.test', 'a.test b.a.test:1', 'ba.test a.test.b'],
    ['.a.test, *.b.test', 'x.a.test x.b.test', 'a.test b.test'],
    ['a.test:443,b.test:8443', 'a.test x.b.test:8443', 'a.test:8443 b.test'],
    ['192.0.2.1,192.0.2.2:1,2.3', '192.0.2.1:9 192.0.2.2:1', '192.0.2.2 192.0.2.3'],
    ['2001:db8:0::1,[2001:db8::2]:1', '[2001:db8::1]:9 [2001:db8::2]:1', '[2001:db8::2]'],
    ['192.0.2.0/25,2001:db8::/64', '192.0.2.127 [2001:db8::9]', '192.0.2.128 [2001:db8:1::9] a.test'],
    ['bücher.test:443', 'bücher.test', 'bucher.test'],
    [',.,:443,1/99,<local>,a.test', 'a.test', 'b.test b.test.'],
    ['a.test,*', 'b.test 192.0.2.1', ''],
  ]) {
    const hosts = `${direct} ${proxied}`.trim().split(' ');
    const found = hosts.filter((host) => !originFor(`https://${host}`, { HTTPS_PROXY: 'proxy:1', NO_PROXY }));
    t.equal(found.join(' '), direct, `NO_PROXY=${NO_PROXY}`);
  }
});

t.test('credentials are decoded, and no error shows them', async (t) => {
  const read = (HTTP_PROXY) => proxyFor(new URL('http://a.test'), { HTTP_PROXY });
  t.strictSame(read('me:a%40b%@proxy:1'), { origin: 'http://proxy:1', authorization: `Basic ${btoa('me:a@b%')}` });
  t.equal(read('http://me@proxy').authorization, `Basic ${btoa('me:')}`);
  t.equal(read('proxy').authorization, undefined);
  for (const value of ['http://me:secret@', 'me:12/secret@proxy', 'me:sec#ret@proxy', 'socks5://me:secret@proxy'])
    t.throws(() => read(value), { message: /^HTTP_PROXY must be(?!.*secret)/ });
});

t.test('a child process is told to bypass the proxy only if there is one', async (t) => {
  const agent = new URL('http://agent.test:8500');
  t.strictSame(bypassProxy(agent, {}), {});
  t.strictSame(bypassProxy(agent, { HTTP_PROXY: 'proxy', NO_PROXY: '*' }), {});
  t.equal(bypassProxy(agent, { http_proxy: 'proxy', no_proxy: 'a.test' }).NO_PROXY, 'a.test,agent.test:8500');
});
