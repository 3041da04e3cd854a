// Gossip between real agents. A single server gossips like any other.
import { randomBytes } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { connect } from 'node:net';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, FREE_PORTS, praetor } from '../support/binary.js';
import { PATIENCE_MS, TestCluster } from '../support/cluster.js';

const [OLD, NEW, WRONG] = [32, 16, 32].map((length) => randomBytes(length).toString('base64'));
const namesAt = async ({ http }) =>
  (await http.get('/v1/agent/members')).json.filter(({ Status }) => Status === 1).map(({ Name }) => Name);

t.test('keys rotate on a live cluster, and a member with the wrong key cannot join', async (t) => {
  const cluster = await new TestCluster(t, ['-bootstrap-expect=3', '-encrypt', OLD]).start();
  const { leader, followers } = await cluster.settled();
  await leader.until('/v1/agent/members?wan', (members) => members.length === 3);
  for (const step of [`-install=${NEW}`, `-use=${NEW} -relay-factor=2`, `-remove=${OLD}`]) {
    t.match(await followers[0].cli(`keyring ${step}`), { stderr: /^$/, code: 0 });
    t.equal((await followers[1].http.put('/v1/kv/k', step)).status, 200);
  }
  t.strictSame(
    (await leader.http.get('/v1/operator/keyring')).json.map(({ WAN, Keys }) => [WAN, Keys]),
    [true, false].map((wan) => [wan, { [NEW]: 3 }]),
  );

  await followers[1].stop();
  await followers[1].start();
  await followers[1].until('/v1/catalog/nodes');
  t.equal(
    (await followers[1].http.put('/v1/kv/k', 'after a restart')).status,
    200,
    'the stored keyring beats the setting',
  );
  t.match((await leader.cli('keyring -list-primary')).stdout, `${NEW} [3/3]`);

  for (const key of [OLD, WRONG, '']) {
    const outsider = await agentFor(t, ['-dev', '-node=outsider', `-encrypt=${key}`]);
    t.match(await outsider.http.put(`/v1/agent/join/${leader.host}:18301`), {
      status: 500,
      text: /another gossip key|require encryption|no installed key decrypts/,
    });
    await outsider.stop();
  }
  t.strictSame(await namesAt(leader), ['s1', 's2', 's3']);
  t.notMatch(cluster.servers.map(({ log }) => log).join(), NEW);
});

t.test('encryption can be turned on step by step', async (t) => {
  const stage = (name, incoming, outgoing) =>
    agentFor(t, [
      '-dev',
      `-node=${name}`,
      '-hcl',
      `encrypt = "${OLD}" encrypt_verify_incoming = ${incoming} encrypt_verify_outgoing = ${outgoing}`,
    ]);
  const agents = await Promise.all([
    agentFor(t, ['-dev', '-node=plain']),
    stage('one', false, false),
    stage('two', false, true),
    stage('three', true, true),
  ]);
  const joins = async (a, b) => (await agents[a].http.put(`/v1/agent/join/${agents[b].gossip}`)).status === 200;
  t.strictSame(
    [await joins(0, 1), await joins(1, 2), await joins(2, 3), await joins(0, 2), await joins(1, 3)],
    [true, true, true, false, false],
  );
});

t.test('join, members, leave and force-leave', async (t) => {
  const quick = ['-dev', '-hcl', 'gossip_lan { probe_interval = "200ms" probe_timeout = "100ms" }'];
  const [a, b, c] = await Promise.all(['a', 'b', 'c'].map((name) => agentFor(t, [...quick, `-node=${name}`])));
  const cli = (agent, line) => praetor(line.split(' '), { env: { CONSUL_HTTP_ADDR: agent.address } });
  t.match(await cli(a, 'join 127.0.0.1:1'), { code: 1, stderr: 'Failed to join' });
  t.match(await cli(a, `join ${b.gossip} ${c.gossip.replace('127.0.0.1', 'localhost')}`), {
    code: 0,
    stdout: 'contacting 2 nodes',
  });
  t.match(
    (await cli(a, 'members')).stdout,
    new RegExp(`^Node +Address +Status +Type.*\na .*\nb +${b.gossip} +alive +server .* dc1\nc `),
  );
  await waitFor(async () => (await a.http.get('/v1/agent/members?wan')).json.length === 3, PATIENCE_MS);

  // Noise on either port harms nothing.
  const [udp, port] = [createSocket('udp4'), Number(a.gossip.split(':')[1])];
  for (let n = 0; n < 200; n++)
    await new Promise((sent) => udp.send(Buffer.concat([Buffer.of(n % 3), randomBytes(n)]), port, '127.0.0.1', sent));
  udp.close();
  await buffer(connect(port, '127.0.0.1').end(Buffer.alloc(9, 255))).catch(() => {});

  await cli(b, 'leave');
  await c.stop();
  const rows = async (status) =>
    (await cli(a, `members -status=${status}`)).stdout
      .split('\n')
      .slice(1, -1)
      .map((row) => row[0]);
  await waitFor(async () => (await namesAt(a)).join() === 'a', PATIENCE_MS);
  t.strictSame([await rows('left'), await rows('failed'), (await b.exited).code], [['b'], ['c'], 0]);
  await cli(a, 'force-leave c');
  t.strictSame(
    [await rows('left'), (await cli(a, 'members -status=failed')).code, (await cli(a, 'force-leave nobody')).code],
    [['b', 'c'], 2, 1],
  );
});

t.test('a join that cannot succeed stops the agent, if it was told not to go on trying', async (t) => {
  const start = (...args) => praetor(['agent', '-dev', ...FREE_PORTS, ...args]);
  const other = await agentFor(t, ['-dev', '-node=other', '-datacenter=far']);
  const fenced = await agentFor(t, ['-dev', '-node=fenced', '-serf-lan-allowed-cidrs=192.0.2.0/24']);
  t.match(await start('-join', other.gossip), { code: 1, stderr: 'cannot be joined' });
  t.match(await start('-join', fenced.gossip), { code: 1, stderr: 'Failed to join' });
  t.match(await start('-retry-join=127.0.0.1:1', '-retry-max=2', '-retry-interval=10ms'), {
    code: 1,
    stderr: 'gave up joining after 3 tries',
  });
});

t.test('a rotation reaches the LAN pools of other datacenters', async (t) => {
  const [near, far] = await Promise.all(
    ['near', 'far'].map((name) => agentFor(t, ['-dev', `-node=${name}`, `-datacenter=${name}`, `-encrypt=${OLD}`])),
  );
  const [{ Addr, Port }] = (await far.http.get('/v1/agent/members?wan')).json;
  await near.http.put(`/v1/agent/join/${Addr}:${Port}?wan`);
  for (const step of [`-install=${NEW}`, `-use=${NEW}`, `-remove=${OLD}`])
    t.match(await praetor(['keyring', '-http-addr', near.address, step]), { code: 0 });
  t.strictSame(
    (await near.http.get('/v1/operator/keyring')).json.map(({ WAN, Datacenter, Keys }) => [WAN, Datacenter, Keys]),
    [
      [true, 'near', { [NEW]: 2 }],
      [false, 'near', { [NEW]: 1 }],
      [false, 'far', { [NEW]: 1 }],
    ],
  );
});
