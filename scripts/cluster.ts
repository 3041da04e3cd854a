// npm run cluster: three servers on this machine, to try a cluster out. Their data stays in data/cluster.
import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const inRepository = (path: string): string => fileURLToPath(new URL(`../${path}`, import.meta.url));

const servers = [0, 1, 2].map((position) => {
  const name = `server-${position + 1}`;
  const ports = { http: 8500, grpc: 8502, dns: 8600, server: 8300, 'serf-lan': 8301, 'serf-wan': 8302 };
  const flags = [
    ...[
      '-server',
      '-bootstrap-expect=3',
      '-retry-join=127.0.0.1:8301',
      `-node=${name}`,
      `-data-dir=${inRepository(`data/cluster/${name}`)}`,
    ],
    ...Object.entries(ports).map(([endpoint, port]) => `-${endpoint}-port=${port + 10 * position}`),
  ];
  const child = spawn(process.execPath, [inRepository('dist/cmd/praetor.js'), 'agent', ...flags], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  console.log(`${name}: process ${child.pid}, http://127.0.0.1:${ports.http + 10 * position}`);
  createInterface(child.stdout).on('line', (line) => {
    const { msg, member, reason } = JSON.parse(line);
    console.log([`${name}:`, msg, member ?? reason].filter(Boolean).join(' '));
  });
  child.on('exit', (code, signal) => {
    console.log(`${name} has ended (${signal ?? `exit code ${code}`})`);
    if (code) process.exitCode = 1;
  });
  return child;
});

for (const signal of ['SIGINT', 'SIGTERM']) {
  process.on(signal, () => {
    for (const server of servers) server.kill('SIGTERM');
  });
}
