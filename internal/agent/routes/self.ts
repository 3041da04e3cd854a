import { statfs } from 'node:fs/promises';
import * as os from 'node:os';
import { defineCoreRoute } from '../../gateway/core-route.js';
import type { Route } from '../../gateway/route.js';
import { type Gossip, statusOf } from '../../gossip/gossip.js';
import { messageOf } from '../../lib/errors.js';
import type { Json, JsonObject } from '../../lib/json/exact.js';
import { VERSION } from '../../lib/process/package.js';
import { coordinateJson } from '../../modules/catalog/index.js';
import type { Host } from '../host.js';
import type { Stats } from '../role.js';
import { memberJson } from './members.js';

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
      handle: () => ({ json: { SHA: '', BuildDate: '', HumanVersion: VERSION, FIPS: '' } }),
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
    Revision: '',
    Version: VERSION,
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
  };
}

/** The settings that tools are known to read. None of them is a secret. */
function settingsJson({ config, node }: Host): JsonObject {
  const { role, ports, hosts, dns, checks } = config;
  return {
    ServerMode: role !== 'client',
    Bootstrap: role === 'single-server',
    DataDir: config.dataDir ?? '',
    BindAddr: config.bind,
    AdvertiseAddrLAN: node.address,
    AdvertiseAddrWAN: config.node.wanAddress,
    ClientAddrs: hosts.http,
    HTTPPort: ports.http,
    HTTPSPort: ports.https,
    GRPCPort: ports.grpc,
    GRPCTLSPort: ports.grpc_tls,
    DNSPort: ports.dns,
    ServerPort: ports.server,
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
    build: { version: VERSION, prerelease: '', revision: '' },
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
