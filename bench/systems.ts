import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Daemon, freePort } from './process.js';
import { securityFor } from './security.js';

/** 'guarded' is Praetor with default deny, and 'postgres' is Praetor on PostgreSQL. */
export type SystemName = 'praetor' | 'guarded' | 'postgres' | 'consul' | 'etcd' | 'echo';

/** A running system, on loopback, with a fresh data directory. */
export interface System {
  readonly name: SystemName;
  readonly daemon: Daemon;
  /** What comes before a subcommand. */
  readonly executable: readonly string[];
  readonly httpUrl: string;
  readonly grpcUrl: string;
  readonly dnsPort: number;
  /** What its requests carry. */
  token: string;
  readonly scratch: string;
  /** In a cluster: its address as /v1/status gives it. */
  readonly serverAddress: string;
  /** The rest of its cluster. */
  readonly fellows: readonly System[];
  /** Its client agents. */
  readonly clients: readonly System[];
}

/** What to start. */
export interface Layout {
  /** By default, one durable server. */
  readonly mode?: 'cluster' | 'dev';
  readonly clients?: number;
  /** With default deny, TLS on the server port, and a gossip key. */
  readonly isSecure?: boolean;
}

const root = mkdtempSync(join(tmpdir(), 'praetor-bench-'));
process.on('exit', () => rmSync(root, { recursive: true, force: true }));

const inRepository = (path: string): string => fileURLToPath(new URL(`../${path}`, import.meta.url));

/** Why a peer cannot take part, if it cannot. */
export function missing(name: SystemName): string | undefined {
  if (name === 'consul' && !process.env.CONSUL_BIN) return 'CONSUL_BIN is not set';
  if (name === 'postgres' && !process.env.PRAETOR_POSTGRES_URL) return 'PRAETOR_POSTGRES_URL is not set';
  if (name === 'etcd' && spawnSync('etcd', ['--version']).error) return 'etcd is not on PATH';
  return undefined;
}

/** `checkout` is the folder whose build of Praetor runs. */
export async function startSystem(name: SystemName, layout: Layout = {}, checkout = inRepository('')): Promise<System> {
  const { mode, clients: clientCount = 0, isSecure } = layout;
  const gossipPorts: number[] = [];
  while (gossipPorts.length < (mode === 'cluster' ? 3 : 1)) gossipPorts.push(await freePort());
  const joining = ['-retry-interval=1s', ...gossipPorts.map((port) => `-retry-join=127.0.0.1:${port}`)];
  const postgres = `url = "${process.env.PRAETOR_POSTGRES_URL}" schema = "bench_${randomUUID().slice(0, 8)}"`;
  const storage = name === 'postgres' ? ['-hcl', `storage { postgres { ${postgres} } }`] : ['-bootstrap-expect=3'];
  const role = mode === 'dev' ? ['-dev'] : ['-server', ...(mode ? [...storage, ...joining] : ['-bootstrap'])];
  const security = isSecure
    ? await securityFor(mkdtempSync(join(root, 'tls-')), inRepository('dist/cmd/praetor.js'))
    : undefined;
  const agent = async (gossip: number, flags: readonly string[], kind: 'server' | 'client'): Promise<System> => {
    const defined = await define(name, checkout, gossip, [...flags, ...(security?.[kind] ?? [])]);
    return security ? { ...defined, token: security.token } : defined;
  };
  const [servers, clients]: [System[], System[]] = [[], []];
  for (const port of gossipPorts)
    servers.push(await agent(port, [...role, `-node=server-${servers.length}`], 'server'));
  while (clients.length < clientCount)
    clients.push(await agent(await freePort(), [...joining, `-node=client-${clients.length}`], 'client'));
  await Promise.all(servers.map(start));
  if (name === 'praetor' && mode === 'cluster' && servers.some(({ daemon }) => daemon.childrenResidentMb === 0))
    throw new Error("a server's etcd member was not found, so its memory and processor time would not be counted");
  for (const client of clients) await start(client);
  return { ...(servers[0] as System), fellows: servers.slice(1), clients };
}

/** Resolves once it serves. */
export function start({ name, daemon, httpUrl, token }: System): Promise<void> {
  const probe = name === 'etcd' || name === 'echo' ? '/health' : '/v1/kv/?keys&separator=/&consistent';
  return daemon.start(async () => (await fetch(httpUrl + probe, { headers: { 'X-Consul-Token': token } })).ok);
}

export async function stopSystem({ daemon, scratch, fellows, clients }: System): Promise<void> {
  await Promise.all([daemon.stop(), ...[...fellows, ...clients].map(stopSystem)]);
  await rm(scratch, { recursive: true, force: true, maxRetries: 5 });
}

async function define(name: SystemName, checkout: string, gossip: number, role: readonly string[]): Promise<System> {
  const scratch = mkdtempSync(join(root, `${name}-`));
  const [http, grpc, server, dnsPort] = [await freePort(), await freePort(), await freePort(), await freePort()];
  const data = join(scratch, 'data');
  const agent = [
    ...['agent', ...role, ...(role.includes('-dev') ? [] : ['-data-dir', data]), '-bind=127.0.0.1'],
    ...['-log-level=warn', `-http-port=${http}`, `-dns-port=${dnsPort}`],
    ...['-hcl', `ports { serf_wan = -1 server = ${server} serf_lan = ${gossip} } performance { raft_multiplier = 1 }`],
  ];
  const consulConfig = 'disable_update_check = true ports { grpc = -1 } limits { http_max_conns_per_client = 0 }';
  const [httpUrl, peerUrl] = [`http://127.0.0.1:${http}`, `http://127.0.0.1:${server}`];
  const token = name === 'guarded' ? randomUUID() : '';
  const acl = `acl { enabled = true default_policy = "deny" tokens { initial_management = "${token}" } }`;
  const executable =
    name === 'consul' ? [process.env.CONSUL_BIN ?? ''] : [process.execPath, join(checkout, 'dist/cmd/praetor.js')];
  const praetor = [...executable, ...agent, `-grpc-port=${grpc}`];
  const commands: Record<SystemName, string[]> = {
    praetor,
    postgres: praetor,
    guarded: [...praetor, '-hcl', acl],
    consul: [...executable, ...agent, '-hcl', consulConfig],
    etcd: [
      ...['etcd', '--data-dir', data, '--listen-client-urls', httpUrl, '--advertise-client-urls', httpUrl],
      ...[`--listen-peer-urls=${peerUrl}`, `--initial-advertise-peer-urls=${peerUrl}`],
      `--initial-cluster=default=${peerUrl}`,
    ],
    echo: [process.execPath, '--import=tsx', inRepository('bench/echo-server.ts'), `${grpc}`, `${http}`],
  };
  const grpcUrl = name === 'etcd' ? httpUrl : `http://127.0.0.1:${grpc}`;
  const daemon = new Daemon(commands[name]);
  return {
    name,
    daemon,
    executable,
    httpUrl,
    grpcUrl,
    dnsPort,
    token,
    scratch,
    serverAddress: `127.0.0.1:${server}`,
    fellows: [],
    clients: [],
  };
}
