import { HttpStatusError } from '../../../lib/http/http-api.js';
import { isJsonArray, isJsonObject, type Json } from '../../../lib/json/exact.js';
import { formatDuration } from '../../../lib/time/duration.js';
import { Exit, print, printTable } from '../../command.js';
import { type GivenSides, Refused } from './calls.js';

export function stringsIn(json: Json | undefined): string[] {
  return isJsonArray(json) ? json.map(String) : [];
}

export async function showStatus({ target }: GivenSides): Promise<void> {
  const json = await target.call('GET', '/v1/operator/migration').catch((error: unknown) => {
    throw error instanceof HttpStatusError && error.status === 404 ? new Refused('no migration is in progress') : error;
  });
  const status = isJsonObject(json) ? json : {};
  const time = (ms: Json | undefined): string => (typeof ms === 'number' ? formatDuration(Math.round(ms)) : 'unknown');
  const list = (names: Json | undefined): string => stringsIn(names).join(' ') || 'none';
  const down = status.LastReportMs === null ? 'has not reported yet' : `down for ${time(status.LastReportMs)}`;
  printTable([
    [
      'Home of keys and sessions',
      (status.Home === 'consul' ? 'Consul' : 'Praetor') + (status.WritesHeld ? ', with writes held' : ''),
    ],
    ['Bridge', status.BridgeUp ? 'running' : down],
    ['Lag of the catalog', time(status.CatalogLagMs)],
    ...(status.Home === 'consul' ? [['Lag of ACLs and config', time(status.ObjectsLagMs)]] : []),
    ['Praetor agents', String(status.PraetorAgents)],
    ['Consul client agents left', list(status.ConsulClients)],
    ['Consul servers left', list(status.ConsulServers)],
  ]);
  const lines = [...stringsIn(status.Problems), ...stringsIn(status.StrayWrites)];
  for (const line of lines) print(line);
  if (lines.length > 0 || !status.BridgeUp) throw new Exit(1);
}
