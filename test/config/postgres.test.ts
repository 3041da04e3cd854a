import t from 'tap';
import { loadConfig } from '../../internal/config/config.js';
import { overrides } from '../../internal/lib/config/layers.js';
import { parseUrl } from '../../internal/postgres/url.js';

const load = (settings, mode = 'agent') =>
  loadConfig(
    overrides(
      Object.entries({ server: true, data_dir: 'data', bind_addr: '127.0.0.1', ...settings }).map((pair) => [
        'test',
        ...pair,
      ]),
    ),
    mode,
  );

t.test('a URL is read as libpq reads it', async (t) => {
  t.match(parseUrl('postgresql://u%40x:p+%2F:w@a,b:6432,[::1]:7/d%20b?sslrootcert=ca.pem&connect_timeout=5'), {
    hosts: [
      { host: 'a', port: 5432 },
      { host: 'b', port: 6432 },
      { host: '::1', port: 7 },
    ],
    ...{ user: 'u@x', password: 'p+/:w', database: 'd b', sslMode: 'verify-full', connectMs: 5000 },
  });
  t.match(parseUrl('postgres:///d?host=/run/postgresql&user=me'), {
    hosts: [{ host: '/run/postgresql' }],
    user: 'me',
    sslMode: 'prefer',
  });
  t.match(parseUrl('postgres://h:5432?user=me@srv&password=se@cret'), {
    hosts: [{ host: 'h', port: 5432 }],
    ...{ user: 'me@srv', password: 'se@cret' },
  });
  t.equal(parseUrl('postgres://h/d?sslmode=require&sslrootcert=ca.pem').sslMode, 'verify-ca');
});

t.test('a faulty URL is refused without being shown', async (t) => {
  const faulty = [
    'mysql://u:SECRET@h/d',
    'postgres://u:SEC/RET@h/d',
    'postgres://u:SECRET%@h',
    'postgres://u:SECRET',
    'postgres://u:SEC?RET@h/d',
    'postgres://h&password=SECRET/d',
    'postgres://u:SECRET@/d',
  ];
  const parameters = [
    'SECRET',
    'sslmode=SECRET',
    'sslmode=verify-ca',
    'sslmode=disable&sslrootcert=a',
    'sslcert=a',
    'target_session_attrs=any',
  ];
  for (const url of [...faulty, ...parameters.map((each) => `postgres://h/d?${each}`)])
    t.throws(
      () => load({ 'storage.postgres.url': url }),
      { message: /^(?!.*SEC)the URL of PostgreSQL is not valid/ },
      url,
    );
});

t.test('the URL comes from the configuration or the environment, and needs no bootstrap', async (t) => {
  t.throws(() => load({ 'storage.postgres.schema': 'a' }), /needs a URL/);
  t.throws(
    () => load({ 'storage.postgres.url': 'postgres://h/d', 'storage.etcd.history': '1s' }),
    /cannot be combined/,
  );
  t.throws(
    () => load({ 'storage.postgres.url': 'postgres://h/d', 'storage.postgres.schema': 'a"b' }),
    /lower-case letters/,
  );
  process.env.PRAETOR_POSTGRES_URL = 'postgres://h/d';
  t.teardown(() => delete process.env.PRAETOR_POSTGRES_URL);
  t.match(load({ bootstrap: true }), {
    config: { cluster: { consensus: { kind: 'postgres', schema: 'praetor' } } },
    warnings: [/no effect with PostgreSQL/],
  });
  t.equal(load({}, 'embedded').config.cluster, undefined);
  t.equal(load({ server: false }).config.role, 'client');
});
