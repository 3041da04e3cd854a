import { Node, Service, ServiceSummary } from '../../modules/catalog/index.js';
import { Entry } from '../../modules/kv/index.js';
import type { MonitoredServer } from './dependencies.js';

const COUNTED = [
  ['state.kv_entries', Entry],
  ['state.nodes', Node],
  ['state.service_instances', Service],
  ['state.services', ServiceSummary],
] as const;

export function addStateGauges({ metrics, monitoring, config, platform: { storage } }: MonitoredServer): void {
  const { store, quota } = storage;
  metrics.gauge('raft.applied_index', () => store.state.index);
  metrics.gauge('state.resources', () => store.state.resources);
  metrics.gauge('state.bytes', () => store.state.bytes);
  metrics.gauge('state.quota_bytes', () => quota.bytes);
  metrics.gauge('state.watchers', () => store.watchCount);
  for (const [name, { id }] of COUNTED)
    metrics.gauge(name, () => (storage.isLoaded ? store.state.countOf(id) : undefined), {
      datacenter: config.datacenter,
    });
  metrics.timer('raft.rpc.installSnapshot');
  metrics.counter('rpc.request_error');
  const saturation = metrics.timer('raft.thread.fsm.saturation');
  let counted = 0;
  monitoring.onTick((elapsedMs) => {
    saturation.add((storage.applyingMs - counted) / elapsedMs);
    counted = storage.applyingMs;
  });
}
