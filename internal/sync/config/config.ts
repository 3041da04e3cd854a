// The configuration of `praetor sync`, which is that of Consul-Terraform-Sync. docs/sync.md describes it.
import { hostname } from 'node:os';
import { resolve } from 'node:path';
import { logLevel } from '../../config/settings.js';
import { errorAt } from '../../lib/config/document.js';
import type { Layer } from '../../lib/config/layers.js';
import { block, boolean, checked, duration, integer, itemsOf, one, string, unused } from '../../lib/config/setting.js';
import { invalid, quote } from '../../lib/errors.js';
import { checkClusterName } from '../../modules/sync/index.js';
import { type DriverConfig, driverBlock } from './drivers.js';
import {
  at,
  type BufferPeriod,
  bufferOf,
  bufferPeriod,
  clientTls,
  isOn,
  labelled,
  optional,
  raw,
  repeated,
  verified,
} from './parts.js';
import { type Provider, providerBlocks } from './providers.js';
import { type NamedTask, selectorOf, serviceBlock, type TaskDefaults, taskFrom } from './task.js';

export const USUAL_BUFFER = { enabled: true, minMs: 5000, maxMs: 20_000 };
const LEASE_MS = 15_000;

const text = one(string, '');
const name = checked('is invalid', (given) => {
  checkClusterName(given);
  return given;
});

const settings = block({
  log_level: one(logLevel, 'info'),
  id: one(name),
  port: one(integer(0, 65_535), 8558),
  bind_address: one(string),
  working_dir: one(string, 'sync-tasks'),
  buffer_period: verified(bufferPeriod, (given) => {
    const { minMs, maxMs } = bufferOf(given, USUAL_BUFFER);
    if (minMs > maxMs) throw invalid('buffer_period.min is above its max');
  }),
  tls: verified(
    block({
      enabled: one(boolean),
      cert: text,
      key: text,
      verify_incoming: one(boolean, false),
      ca_cert: text,
      ca_path: text,
    }),
    (tls) => {
      if (isOn(tls) && (!tls.cert || (tls.verify_incoming && !tls.ca_cert && !tls.ca_path)))
        throw invalid('tls needs a cert, and with verify_incoming a ca_cert or a ca_path');
    },
  ),
  consul: verified(
    block({
      address: one(checked('is invalid', (given) => given && checkedAddress(given))),
      token: one(string),
      auth: block({ enabled: one(boolean), username: text, password: text }),
      tls: clientTls,
      transport: unused(),
      service_registration: block({
        enabled: one(boolean, true),
        service_name: one(string, 'consul-terraform-sync'),
        address: text,
        namespace: text,
        default_check: block({ enabled: one(boolean, true), address: text }),
      }),
    }),
    ({ address, tls }) => {
      if (tls.enabled && address?.startsWith('http://'))
        throw invalid('consul.tls is enabled, and its address is http://');
    },
  ),
  vault: block({
    enabled: one(boolean, true),
    address: one(string),
    namespace: one(string),
    token: one(string),
    vault_agent_token_file: one(string),
    renew_token: one(boolean),
    unwrap_token: one(boolean, false),
    tls: clientTls,
    transport: unused(),
  }),
  high_availability: verified(
    optional(
      block({
        cluster: block({
          name: one(name),
          storage: block({
            consul: block({ session_ttl: one(leaseTime, LEASE_MS), parent_path: unused(), namespace: unused() }),
          }),
        }),
        instance: block({ address: text }),
      }),
    ),
    (given) => {
      if (!given?.cluster.name) throw invalid('high_availability.cluster needs a name');
    },
  ),
  driver: driverBlock,
  terraform_provider: providerBlocks,
  service: repeated(serviceBlock, (given) => {
    if (!given.name) throw invalid('a service needs a name');
    return [given.id || given.name, selectorOf({ ...given, names: [given.name] })] as const;
  }),
  task: raw,
  syslog: unused(),
  license: unused(),
  license_path: unused(),
});

type Settings = ReturnType<typeof settings>;

export interface SyncConfig extends Pick<Settings, 'consul' | 'vault' | 'tls' | 'port'> {
  readonly id: string;
  /** What its tasks are stored under. A standalone daemon's is its ID. */
  readonly cluster: string;
  /** Absent for a standalone daemon. */
  readonly availability: { readonly address: string } | undefined;
  readonly leaseMs: number;
  readonly logLevel: string;
  readonly bind: string;
  readonly workingDir: string;
  readonly buffer: BufferPeriod;
  readonly driver: DriverConfig;
  readonly providers: ReadonlyMap<string, Provider>;
  readonly services: TaskDefaults['services'];
  readonly tasks: readonly NamedTask[];
}

export function loadSyncConfig(layers: readonly Layer[], warn: (warning: string) => void): SyncConfig {
  const given = settings(layers, '', warn);
  const { high_availability: ha, consul, driver } = given;
  const id = given.id ?? `cts-${hostname().replace(/[^\w.-]/g, '-')}`;
  const buffer = bufferOf(given.buffer_period, USUAL_BUFFER);
  const cluster = labelled(layers, '').findLast(({ key }) => key.toLowerCase() === 'high_availability');
  if (ha && cluster && driver.kind === 'terraform' && driver.backend.type === 'local')
    throw errorAt(cluster, 'with high_availability, the backend cannot be "local"');
  if (ha && cluster && driver.kind === 'terraform' && String(driver.backend.settings.lock) === 'false')
    throw errorAt(cluster, "with high_availability, the backend's lock cannot be off");
  const isAdvertised =
    ha?.instance.address || consul.service_registration.address || consul.service_registration.default_check.address;
  const config = {
    id,
    cluster: ha?.cluster.name ?? id,
    availability: ha?.instance,
    leaseMs: ha?.cluster.storage.consul.session_ttl ?? LEASE_MS,
    logLevel: given.log_level,
    bind: given.bind_address ?? (isAdvertised ? '0.0.0.0' : '127.0.0.1'),
    port: given.port,
    tls: given.tls,
    consul,
    vault: given.vault,
    workingDir: given.working_dir,
    buffer,
    driver,
    providers: given.terraform_provider,
    services: new Map(given.service),
    tasks: [] as NamedTask[],
  };
  for (const node of given.task.flatMap(itemsOf)) {
    const task = taskFrom(node, { ...config, warn }, true);
    if (config.tasks.some((other) => other.name === task.name))
      throw errorAt(node, `the task ${quote(task.name)} is defined twice`);
    at(node, () => checkFits(config, task, config.tasks));
    config.tasks.push(task);
  }
  return config;
}

/** Throws unless this daemon can run the task beside those others. */
export function checkFits(config: SyncConfig, task: NamedTask, others: readonly NamedTask[]): void {
  const unknown = task.data.providers.find((id) => id.includes('.') && !config.providers.has(id));
  if (unknown) throw invalid(`no terraform_provider is ${quote(unknown)}`);
  if (task.data.cloudWorkspace && config.driver.kind !== 'terraform-cloud')
    throw invalid('terraform_version and terraform_cloud_workspace are for the driver "terraform-cloud"');
  const twin = others.find(
    (other) => other.name !== task.name && directoryOf(config, other) === directoryOf(config, task),
  );
  if (twin) throw invalid(`the task ${quote(twin.name)} has the same working_dir`);
}

/** Throws unless it is HOST:PORT, with or without a scheme. */
export function checkedAddress(address: string): string {
  const host = address.replace(/^https?:\/\/|\/$/g, '');
  if (!URL.canParse(`http://${host}`) || host.includes('/'))
    throw invalid(`an agent's address is HOST:PORT, and ${quote(address)} is not`);
  return address;
}

function leaseTime(value: unknown): number {
  const ms = Math.round(duration(value));
  if (ms < 100 || ms > 3_600_000) throw new Error('must be from 100ms to 1h');
  return ms;
}

export function directoryOf({ workingDir }: SyncConfig, { name: task, data }: NamedTask): string {
  return data.workingDir ? resolve(data.workingDir) : resolve(workingDir, task);
}
