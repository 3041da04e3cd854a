import { readFileSync } from 'node:fs';
import { Agent } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { agentFor } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { httpClient } from '../support/http.js';

t.test("with one source at ten times its budget, another's requests all succeed, and memory stays flat", async (t) => {
  const [BUDGET, SECONDS] = [100, 12];
  const agent = await agentFor(t, [
    '-dev',
    '-hcl',
    `limits { request_limits { mode = "enforcing" read_rate = ${3 * BUDGET} write_rate = ${3 * BUDGET} } }`,
  ]);
  await must(
    agent.http.put('/v1/config', {
      Kind: 'control-plane-request-limit',
      Name: 'all',
      Mode: 'enforcing',
      ReadRate: BUDGET,
      WriteRate: BUDGET,
    }),
  );
  const from = (localAddress) => {
    const pool = new Agent({ keepAlive: true, maxSockets: 64, localAddress });
    t.teardown(() => pool.destroy());
    return httpClient(`http://${agent.address}`, { agent: pool });
  };
  /** As many reads as writes, at a pace that does not wait for the answers. */
  const send = async (http, rate) => {
    const [answers, start] = [[], performance.now()];
    for (let sent = 0; sent < rate * SECONDS; await sleep(5))
      for (; sent < (rate * (performance.now() - start)) / 1000 && sent < rate * SECONDS; sent++)
        answers.push(
          http.put('/v1/kv/a', 'x'.repeat(4096)).then(({ status }) => status),
          http.get('/v1/kv/a').then(({ status }) => status),
        );
    return [await Promise.all(answers), (performance.now() - start) / 1000];
  };
  const megabytes = () =>
    Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${agent.child.pid}/status`, 'utf8'))[1]) / 1024;
  await must(agent.http.put('/v1/kv/a'));
  const halfway = sleep(SECONDS * 500).then(megabytes);
  const [[flood, seconds], [polite]] = await Promise.all([
    send(from('127.0.0.2'), 10 * BUDGET),
    send(from('127.0.0.3'), BUDGET / 4),
  ]);
  const [served, grown] = [flood.filter((status) => status === 200).length, megabytes() - (await halfway)];
  t.comment(
    `${served} of ${flood.length} served; memory ${Math.round(await halfway)} MB, then ${grown.toFixed(1)} MB more`,
  );
  t.strictSame([[...new Set(polite)], [...new Set(flood)].sort()], [[200], [200, 429, 503]]);
  t.ok(served > BUDGET * SECONDS && served <= 2 * BUDGET * (seconds + 1.5), `${served} were served`);
  t.ok(grown < 30, `${grown} MB`);
});
