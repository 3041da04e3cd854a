import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { agentFor, BINARY, durable, FREE_PORTS, launch, praetor } from '../support/binary.js';
import { grpcClient } from '../support/grpc.js';
import { collect, scratchDirectory } from '../support/server.js';

for (const signal of ['SIGTERM', 'SIGINT']) {
  t.test(`${signal} stops the agent cleanly, with a watch open`, async (t) => {
    const pidFile = join(scratchDirectory(), 'pid');
    const agent = await agentFor(t, [
      ...durable(scratchDirectory()),
      '--pid-file',
      pidFile,
      '--log-level=warn',
      '-ui-dir=x',
    ]);
    t.equal(readFileSync(pidFile, 'utf8'), String(agent.child.pid));
    const watch = collect(
      grpcClient(t, agent.grpcAddress).watchList({ type: { group: 'kv', groupVersion: 'v1', kind: 'Entry' } }),
    );
    await waitFor(() => watch.events.length);
    const { code, stdout, stderr } = await agent.stop(signal);
    t.strictSame([code, stderr, existsSync(pidFile)], [0, '', false]);
    const lines = stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    t.match(lines, [
      { level: 'warn', msg: '-ui-dir: ui_config.dir has no effect' },
      { msg: `HTTP on ${agent.address}, gRPC on ${agent.grpcAddress}` },
    ]);
  });
}

t.test('a port in use is one clear line', async (t) => {
  const { address } = await agentFor(t);
  for (const [listener, flag] of [
    ['HTTP', '-http-port'],
    ['gRPC', '-grpc-port'],
    ['DNS', '-dns-port'],
    ['client agents', '-server-port'],
    ['LAN gossip', '-serf-lan-port'],
  ]) {
    const result = await praetor(['agent', '-dev', ...FREE_PORTS, flag, address.split(':')[1]]);
    t.strictSame(result, {
      code: 1,
      stdout: '',
      stderr: `Error: cannot listen for ${listener} on ${address}: the port is already in use\n`,
    });
  }
});

t.test('on a terminal the log is for people', async (t) => {
  const pidFile = join(scratchDirectory(), 'pid');
  const command = `"${process.execPath}" "${BINARY}" agent -dev ${FREE_PORTS.join(' ')} -pid-file "${pidFile}"`;
  const terminal = launch('script', ['-qec', command, '/dev/null'], { env: { NO_COLOR: '1' } });
  t.teardown(() => terminal.stop());
  t.match(
    await waitFor(() => /.*listening.*/.exec(terminal.stdout)?.[0]),
    /\[[\d:.]+\] INFO: Praetor v\S+ is listening: HTTP on 127/,
  );
  process.kill(Number(readFileSync(pidFile, 'utf8')), 'SIGTERM');
  t.equal((await terminal.exited).code, 0);
});
