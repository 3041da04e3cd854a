import type { AgentDependencies } from '../../agent/role.js';
import type { Cluster } from '../../cluster/cluster.js';
import type { Reports } from '../../controller/reports.js';
import type { Live } from '../../lib/async/live.js';
import type { Consensus } from '../../modules/operator/index.js';
import type { Platform } from '../../resource/platform.js';

/** The parts of a server that its gauges, checks and diagnosis read. */
export interface MonitoredServer extends AgentDependencies {
  readonly platform: Platform;
  readonly consensus: Consensus;
  /** It has no value on a single server, until that becomes a cluster. */
  readonly cluster: Live<Cluster | undefined>;
  readonly reports: Reports;
}
