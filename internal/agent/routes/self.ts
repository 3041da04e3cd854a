import { statfs } from 'node:fs/promises';
import * as os from 'node:os';
import type { ListenerKind } from '../../config/ports.js';
import { defineCoreRoute } from '../../gateway/core-route.js';
import type { Route } from '../../gateway/route.js';
import { type Gossip, statusOf } from '../../gossip/gossip.js';
import { messageOf } from '../../lib/errors.js';
import type { Json, JsonObject } from '../../lib/json/exact.js';
import { joinHostPort, socketPathOf, splitHostPort } from '../../lib/net/address.js';
import { API_VERSION, revision } from '../../lib/process/package.js';
import { coordinateJson } from '../../modules/catalog/index.js';
import type { Host } from '../host.js';
import type { Stats } from '../role.js';
import { memberJson } from './members.js';

/** The Envoy releases that Consul 1.16 names and that Praetor's configuration is for. Nomad runs the first. */
const ENVOY_VERSIONS = ['1.26.2', '1.25.7', '1.24.8'];

export function selfRoutes(host: Host): Route[] {
  const { name } = host.config.node;
  return [
    defineCoreRoute({
      method: 'GET',
      path: '/v1/agent/self',
      summary: "This agent's identity, settings and statistics",
      requires: { kind: 'agent', name, access: 'read' },
      handle: async () => ({ json: await selfJson(host) }),
    }),
    defineCoreRoute({
      method: 'GET',
      path: '/v1/agent/host',
      summary: "Its machine's memory, processors and disk",
      requires: { kind: 'operator', access: 'read' },
      handle: async () => ({ json: await machineJson(host.config.dataDir ?? '/') }),
    }),
    defineCoreRoute({
      method: 'GET',
      path: '/v1/agent/version',
      summary: 'Its version',
      handle: () => ({ json: { SHA: revision(), BuildDate: '', HumanVersion: API_VERSION, FIPS: '' } }),
    }),
    defineCoreRoute({
      method: 'PUT',
      path: '/v1/agent/reload',
      summary: 'Read the configuration again',
      requires: { kind: 'agent', name, access: 'write' },
      handle: () => host.reload().then(() => ({})),
    }),
  ];
}

async function selfJson(host: Host): Promise<Json> {
  const { config, deps, node } = host;
  const { pool } = deps.pools.lan;
  const identity = {
    Datacenter: config.datacenter,
    PrimaryDatacenter: config.primaryDatacenter,
    NodeName: node.name,
    NodeID: node.id,
    Revision: revision(),
    Version: API_VERSION,
  };
  const asText = (section: Stats[string]): JsonObject =>
    Object.fromEntries(Object.entries(section).map(([key, value]) => [key, String(value)]));
  return {
    Config: { ...identity, Server: config.role !== 'client' },
    DebugConfig: { ...identity, ...settingsJson(host) },
    Coord: coordinateJson(pool.coordinates.own),
    Member: memberJson(pool.self),
    Stats: Object.fromEntries(Object.entries(await statsOf(host)).map(([name, section]) => [name, asText(section)])),
    Meta: node.meta,
    xDS: xdsJson(host),
  };
}

/** The port that was bound, or -1 if the listener is off. One that has only Unix sockets shows the configured port. */
function portOf({ addresses, config }: Host, kind: ListenerKind): number {
  const bound = addresses[kind].find((address) => !socketPathOf(address));
  if (bound) return splitHostPort(bound, 0).port;
  return addresses[kind].length > 0 ? config.ports[kind] : -1;
}

function xdsJson(host: Host): Json {
  const [Plaintext, TLS] = [portOf(host, 'grpc'), portOf(host, 'grpc_tls')];
  if (Plaintext < 0 && TLS < 0) return null;
  return { SupportedProxies: { envoy: ENVOY_VERSIONS }, Port: TLS < 0 ? Plaintext : TLS, Ports: { Plaintext, TLS } };
}

/** The settings that tools are known to read. None of them is a secret. */
function settingsJson(host: Host): JsonObject {
  const { config, node, addresses, deps } = host;
  const { role, ports, hosts, dns, checks } = config;
  const urls = (kind: ListenerKind, scheme = 'tcp'): string[] =>
    addresses[kind].map((address) => (socketPathOf(address) ? address : `${scheme}://${address}`));
  const [lan, wan] = [deps.pools.lan.pool.self, deps.pools.wan?.pool.self];
  return {
    ServerMode: role !== 'client',
    Bootstrap: role === 'single-server',
    DataDir: config.dataDir ?? '',
    BindAddr: config.bind,
    AdvertiseAddrLAN: node.address,
    AdvertiseAddrWAN: config.node.wanAddress,
    ClientAddrs: hosts.http,
    HTTPPort: portOf(host, 'http'),
    HTTPAddrs: urls('http'),
    HTTPSPort: portOf(host, 'https'),
    HTTPSAddrs: urls('https'),
    GRPCPort: portOf(host, 'grpc'),
    GRPCAddrs: urls('grpc'),
    GRPCTLSPort: portOf(host, 'grpc_tls'),
    GRPCTLSAddrs: urls('grpc_tls'),
    DNSPort: portOf(host, 'dns'),
    DNSAddrs: [...urls('dns'), ...urls('dns', 'udp')],
    ServerPort: ports.server,
    RPCAdvertiseAddr: `tcp://${joinHostPort(node.address, Number(lan.tags.port ?? ports.server))}`,
    SerfPortLAN: lan.port,
    SerfAdvertiseAddrLAN: `tcp://${joinHostPort(lan.host, lan.port)}`,
    SerfPortWAN: wan?.port ?? -1,
    SerfAdvertiseAddrWAN: wan ? `tcp://${joinHostPort(wan.host, wan.port)}` : '',
    ConnectEnabled: config.mesh.isEnabled,
    ConnectSidecarMinPort: config.mesh.sidecarPorts?.first ?? 0,
    ConnectSidecarMaxPort: config.mesh.sidecarPorts?.last ?? 0,
    EnableDebug: config.servesProfiles,
    SegmentName: '',
    DNSDomain: `${dns.domains[0]}.`,
    EnableLocalScriptChecks: checks.scripts !== 'none',
    EnableRemoteScriptChecks: checks.scripts === 'any',
    ACLsEnabled: config.acl.isEnabled,
    ACLDefaultPolicy: config.acl.defaultPolicy,
    TaggedAddresses: node.taggedAddresses,
    Logging: { LogLevel: config.logLevel.toUpperCase() },
  };
}

async function statsOf({ config, state, role, deps: { pools } }: Host): Promise<Stats> {
  const ofType = (type: string): number =>
    [...state.checks.values()].filter(({ definition }) => definition.check.type === type).length;
  const ofRole = await role.stats();
  return {
    agent: {
      services: state.services.size,
      checks: state.checks.size,
      check_ttls: ofType('ttl'),
      check_monitors: ofType('script'),
    },
    build: { version: API_VERSION, prerelease: '', revision: revision() },
    ...ofRole,
    consul: { acl: config.acl.isEnabled ? 'enabled' : 'disabled', ...ofRole.consul },
    runtime: {
      os: process.platform,
      arch: process.arch,
      version: `node ${process.version}`,
      cpu_count: os.availableParallelism(),
    },
    serf_lan: poolStats(pools.lan),
    ...(pools.wan && { serf_wan: poolStats(pools.wan) }),
  };
}

function poolStats({ pool, keyring }: Gossip): Stats[string] {
  const statuses = pool.claims().map(statusOf);
  const count = (wanted: string): number => statuses.filter((status) => status === wanted).length;
  return { members: statuses.length, failed: count('failed'), left: count('left'), encrypted: keyring.keys.length > 0 };
}

async function machineJson(path: string): Promise<Json> {
  const errors: string[] = [];
  const disk = await statfs(path).catch((error: unknown) => void errors.push(messageOf(error)));
  const usage = (total: number, free: number): JsonObject => ({
    total,
    free,
    used: total - free,
    usedPercent: (100 * (total - free)) / total,
  });
  const uptime = Math.round(os.uptime());
  return {
    Memory: { ...usage(os.totalmem(), os.freemem()), available: os.freemem() },
    CPU: os.cpus().map(({ model, speed }, cpu) => ({ cpu, cores: 1, modelName: model, mhz: speed })),
    Host: {
      hostname: os.hostname(),
      uptime,
      bootTime: Math.round(Date.now() / 1000) - uptime,
      os: process.platform,
      kernelVersion: os.release(),
      kernelArch: os.machine(),
    },
    Disk: disk && {
      path,
      ...usage(disk.blocks * disk.bsize, disk.bavail * disk.bsize),
      inodesTotal: disk.files,
      inodesFree: disk.ffree,
    },
    CollectionTime: BigInt(Date.now()) * 1_000_000n,
    Errors: errors.length > 0 ? errors : null,
  };
}
