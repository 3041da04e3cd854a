import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { waitFor } from '../../sdk/testing.js';
import { httpClient } from './http.js';
import { inRepository } from './repository.js';

export const BINARY = inRepository('dist/cmd/praetor.js');

const children = new Set();
process.on('exit', () => {
  for (const child of children) child.kill('SIGKILL');
});

/** Starts a program, with none of the caller's CONSUL_ variables. */
export function launch(program, args, { env = {}, cwd = undefined, stdin = '' } = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('CONSUL_'));
  const child = spawn(program, args, {
    cwd,
    env: { ...Object.fromEntries(inherited), ...env },
  });
  children.add(child);
  child.stdin.on('error', () => {}).end(stdin);
  const run = { child, stdout: '', stderr: '', code: undefined };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      run[name] += text;
    });
  }
  const exited = once(child, 'close').then(([code, signal]) => {
    children.delete(child);
    run.code = code ?? signal;
    return { code: run.code, stdout: run.stdout, stderr: run.stderr };
  });
  const stop = (signal = 'SIGKILL') => {
    child.kill(signal);
    return exited;
  };
  return Object.assign(run, { exited, stop });
}

export const praetor = (args, options?) => launch(process.execPath, [BINARY, ...args], options).exited;

export const FREE_PORTS = ['http', 'grpc', 'dns', 'serf-lan', 'serf-wan', 'server'].map((name) => `-${name}-port=0`);

export const durable = (directory) => ['-server', '-bootstrap', '-data-dir', directory];

/** Starts the built binary on free ports. It stops with the test. */
export async function agentFor(t, args = ['-dev'], binary = BINARY) {
  const run = launch(process.execPath, [binary, 'agent', ...FREE_PORTS, ...args]);
  t.teardown(() => run.stop());
  const line = await waitFor(() => /^.*is listening.*\n/m.exec(run.stdout)?.[0] ?? run.code !== undefined, 30_000);
  if (line === true) throw new Error(`the agent did not start: ${run.stderr}`);
  const { http, grpc, dns, gossip } = JSON.parse(line);
  return Object.assign(run, {
    address: http[0],
    grpcAddress: grpc[0],
    dnsAddress: dns[0],
    gossip,
    http: httpClient(`http://${http[0]}`),
  });
}
