import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Daemon, freePort } from './process.js';

export type SystemName = 'praetor' | 'consul' | 'etcd' | 'echo';

/** A running system, on loopback, with a fresh data directory. */
export interface System {
  readonly name: SystemName;
  readonly daemon: Daemon;
  readonly httpUrl: string;
  readonly grpcUrl: string;
  readonly scratch: string;
}

const root = mkdtempSync(join(tmpdir(), 'praetor-bench-'));
process.on('exit', () => rmSync(root, { recursive: true, force: true }));

const inRepository = (path: string): string => fileURLToPath(new URL(`../${path}`, import.meta.url));

/** Why a peer cannot take part, if it cannot. */
export function missing(name: SystemName): string | undefined {
  if (name === 'consul' && !process.env.CONSUL_BIN) return 'CONSUL_BIN is not set';
  if (name === 'etcd' && spawnSync('etcd', ['--version']).error) return 'etcd is not on PATH';
  return undefined;
}

export async function startSystem(name: SystemName): Promise<System> {
  const scratch = mkdtempSync(join(root, `${name}-`));
  const [http, grpc, server, gossip] = (await Promise.all([0, 0, 0, 0].map(freePort))).map(String) as [
    string,
    string,
    string,
    string,
  ];
  const data = join(scratch, 'data');
  const agent = [
    'agent',
    '-server',
    '-bootstrap',
    '-data-dir',
    data,
    '-bind',
    '127.0.0.1',
    '-http-port',
    http,
    '-log-level',
    'warn',
  ];
  const consulConfig = `disable_update_check = true performance { raft_multiplier = 1 } limits { http_max_conns_per_client = 0 }
    ports { dns = -1 serf_wan = -1 server = ${server} serf_lan = ${gossip} }`;
  const [httpUrl, peerUrl] = [`http://127.0.0.1:${http}`, `http://127.0.0.1:${server}`];
  const commands: Record<SystemName, string[]> = {
    praetor: [process.execPath, inRepository('dist/cmd/praetor.js'), ...agent, '-grpc-port', grpc],
    consul: [process.env.CONSUL_BIN ?? '', ...agent, '-hcl', consulConfig],
    etcd: [
      ...['etcd', '--data-dir', data, '--listen-client-urls', httpUrl, '--advertise-client-urls', httpUrl],
      ...[
        '--listen-peer-urls',
        peerUrl,
        '--initial-advertise-peer-urls',
        peerUrl,
        '--initial-cluster',
        `default=${peerUrl}`,
      ],
    ],
    echo: [process.execPath, '--import=tsx', inRepository('bench/echo-server.ts'), grpc, http],
  };
  const daemon = new Daemon(commands[name]);
  const probe = name === 'etcd' || name === 'echo' ? '/health' : '/v1/kv/?keys&consistent';
  await daemon.start(async () => (await fetch(httpUrl + probe)).ok);
  return { name, daemon, httpUrl, grpcUrl: name === 'etcd' ? httpUrl : `http://127.0.0.1:${grpc}`, scratch };
}

export async function stopSystem({ daemon, scratch }: System): Promise<void> {
  await daemon.stop();
  rmSync(scratch, { recursive: true, force: true });
}
