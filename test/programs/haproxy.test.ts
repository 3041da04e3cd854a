import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor } from '../support/binary.js';
import { listening, must } from '../support/discovery.js';
import { httpClient } from '../support/http.js';
import { freePort } from '../support/loopback.js';
import { programFor } from '../support/programs.js';
import { scratchDirectory } from '../support/server.js';

t.test('a server-template over SRV records balances over the healthy instances', async (t) => {
  const { dnsAddress, http } = await agentFor(t);
  const [file, listen] = [join(scratchDirectory(), 'haproxy.cfg'), `127.0.0.1:${await freePort()}`];
  writeFileSync(
    file,
    `resolvers praetor
       nameserver agent ${dnsAddress}
       accepted_payload_size 8192
       hold obsolete 1s
     listen web
       bind ${listen}
       mode http
       timeout connect 5s
       timeout client 5s
       timeout server 5s
       balance roundrobin
       server-template web 8 _web._tcp.service.consul resolvers praetor resolve-opts allow-dup-ip init-addr none\n`,
  );
  programFor(t, ['haproxy', '-db', '-f', file]);
  const proxy = httpClient(`http://${listen}`);
  const answering = async () => {
    const names = new Set();
    for (let n = 0; n < 12; n++) names.add((await proxy.get('/')).text);
    return [...names].sort().join('');
  };
  const settlesOn = async (names) => t.ok(await waitFor(async () => (await answering()) === names, 60_000), names);

  for (const ID of 'abcde') {
    const Port = await listening(
      t,
      createServer((_, response) => response.end(ID)),
    );
    await must(
      http.put('/v1/agent/service/register', { Name: 'web', ID, Port, Check: { TTL: '1h', Status: 'passing' } }),
    );
  }
  await settlesOn('abcde');
  await must(http.put('/v1/agent/check/fail/service:b'));
  await must(http.put('/v1/agent/service/deregister/d'));
  await settlesOn('ace');
  await must(http.put('/v1/agent/check/pass/service:b'));
  await settlesOn('abce');
});
