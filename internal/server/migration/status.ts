import type { Report } from '../../../gen/praetor/migration/v1/migration_pb.js';
import type { JsonObject } from '../../lib/json/exact.js';
import type { View } from '../../resource/contracts.js';
import { isHolding, MigrationReport, migrationIn, NAME, Phase } from './record.js';

/** The bridge reports every second, and counts as down after this long. */
export const SILENT_MS = 10_000;

export function catalogLagMs(report: Report | undefined, now: number): number {
  return report ? Math.max(0, now - report.time) + report.catalogLagMs : Number.POSITIVE_INFINITY;
}

/** The answer of /v1/operator/migration. The lags are as of the bridge's last report, plus its age once it is down. */
export function statusJson(view: View, now: number): JsonObject | undefined {
  const [migration, report] = [migrationIn(view), view.get(MigrationReport, NAME)?.data];
  if (!migration) return undefined;
  const silenceMs = report && Math.max(0, now - report.time);
  const isUp = silenceMs !== undefined && silenceMs < SILENT_MS;
  const lag = (ms: number | undefined): number | null =>
    ms === undefined ? null : Math.round(ms + (isUp ? 0 : (silenceMs ?? 0)));
  return {
    Home: migration.phase === Phase.CUT_OVER ? 'praetor' : 'consul',
    WritesHeld: isHolding(migration),
    Consul: migration.consul?.urls ?? [],
    BridgeUp: isUp,
    LastReportMs: silenceMs ?? null,
    CatalogLagMs: lag(report?.catalogLagMs),
    ObjectsLagMs: lag(report?.objectsLagMs),
    ConsulServers: report?.consulServers ?? [],
    ConsulClients: report?.consulClients ?? [],
    PraetorAgents: report?.praetorAgents ?? 0,
    Problems: report?.problems ?? [],
    StrayWrites: report?.strayWrites ?? [],
  };
}
