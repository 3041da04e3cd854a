import { execFileSync, spawnSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { readdirSync, statSync } from 'node:fs';
import t from 'tap';
import { praetor } from '../support/binary.js';
import { scratchDirectory } from '../support/server.js';
import { makePki } from '../support/tls.js';

const verify = (cwd, ca, cert, ...more) =>
  spawnSync('openssl', ['verify', '-x509_strict', '-CAfile', ca, ...more, cert], { cwd }).status;

t.test("the files have Consul's names, and OpenSSL takes each for its purpose", async (t) => {
  const more = '-dc east -node n1 -days 2 -additional-dnsname *.example.com -additional-ipaddress 2001:db8::1';
  const { directory, identity, path } = await makePki('-server', '-server', '-client', '-cli', `-server ${more}`);
  const stems = [
    'dc1-cli-consul-0',
    'dc1-client-consul-0',
    'dc1-server-consul-0',
    'dc1-server-consul-1',
    'east-server-consul-0',
  ];
  t.strictSame(
    readdirSync(directory).sort(),
    ['consul-agent-ca', ...stems].flatMap((stem) => [`${stem}-key.pem`, `${stem}.pem`]),
  );
  for (const stem of stems) {
    const purposes = ['sslclient', 'sslserver'].map(
      (purpose) => verify(directory, 'consul-agent-ca.pem', path(stem), '-purpose', purpose) === 0,
    );
    t.strictSame(
      [purposes, statSync(path(`${stem}-key`)).mode & 0o777],
      [[true, !stem.includes('-cli-')], 0o600],
      stem,
    );
  }
  const { subjectAltName, validTo } = new X509Certificate(identity('east-server-consul-0').cert);
  t.equal(
    subjectAltName,
    'DNS:n1.server.east.consul, DNS:*.example.com, DNS:server.east.consul, DNS:localhost, IP Address:127.0.0.1, IP Address:2001:DB8:0:0:0:0:0:1',
  );
  t.equal(Math.round((Date.parse(validTo) - Date.now()) / 3_600_000), 48);
});

t.test('an authority can be held to its domain, and one from elsewhere can sign', async (t) => {
  const cwd = scratchDirectory();
  const tls = async (line) => t.match(await praetor(['tls', ...line.split(' ')], { cwd }), { code: 0 }, line);
  await tls('ca create -domain corp -name-constraint -common-name a,O=b');
  await tls('cert create -server -domain corp');
  await tls('cert create -server -domain corp -additional-dnsname example.com');
  t.strictSame(
    [0, 1].map((n) => verify(cwd, 'corp-agent-ca.pem', `dc1-server-corp-${n}.pem`) === 0),
    [true, false],
  );
  const request =
    'req -x509 -newkey rsa:2048 -nodes -subj /O=Other/CN=rsa -addext keyUsage=keyCertSign -keyout rsa.key -out rsa.pem';
  execFileSync('openssl', request.split(' '), { cwd, stdio: 'ignore' });
  await tls('cert create -client -ca rsa.pem -key rsa.key');
  t.equal(verify(cwd, 'rsa.pem', 'dc1-client-consul-0.pem'), 0);
});

t.test('a mistake is refused, and no file is replaced or left', async (t) => {
  const { directory: cwd } = await makePki('-client');
  const before = readdirSync(cwd);
  for (const [line, stderr] of [
    ['tls ca create', 'already exists'],
    ['tls ca create -domain ../x', 'not a DNS name'],
    ['tls cert create', 'give one of'],
    ['tls cert create -server -cli', 'give one of'],
    ['tls cert create -client -node a', 'needs -server'],
    ['tls cert create -server -days 0', '-days'],
    ['tls cert create -server -additional-ipaddress a', 'not an IP address'],
    ['tls cert create -server -key dc1-client-consul-0-key.pem', 'is not the key of'],
    ['tls cert create -server -ca dc1-client-consul-0.pem', "not an authority's"],
    ['tls cert create -client -additional-dnsname server.dc2.consul', 'makes its holder a server'],
    ['exec uptime', 'no remote execution'],
  ])
    t.match(await praetor(line.split(' '), { cwd }), { code: 1, stderr }, line);
  t.strictSame(readdirSync(cwd), before);
});
