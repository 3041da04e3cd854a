import type { DescMessage } from '@bufbuild/protobuf';
import type { Config } from '../config/config.js';
import type { Limits } from '../config/limits.js';
import type { ChainOptions } from '../filters/chain.js';
import type { GatewayOptions } from '../gateway/gateway.js';
import type { Route } from '../gateway/route.js';
import type { Subscribe } from '../lib/async/listeners.js';
import type { Live } from '../lib/async/live.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Clock } from '../lib/time/clock.js';
import type { Backlog } from '../limits/backlog.js';
import type { Authorizer, Call } from '../resource/access.js';
import type { Servers } from '../resource/servers.js';
import type { RpcRelay } from '../resource/service/encoding.js';
import type { ResourceService } from '../resource/service/service.js';
import type { DataDirectory } from '../storage/data-directory.js';
import type { Metrics } from '../telemetry/metrics.js';
import type { Publisher } from '../telemetry/publisher.js';
import type { AgentTokens } from './access/tokens.js';
import type { Lifecycle } from './lifecycle.js';
import type { Monitoring } from './monitoring/monitoring.js';
import type { Pools } from './pools.js';
import type { Certificates } from './tls/certificates.js';

/** What every agent has before it becomes a server or a client. */
export interface AgentDependencies extends Pick<Lifecycle, 'defer' | 'fail'> {
  /** As it was at the start. */
  readonly config: Config;
  readonly nodeId: string;
  readonly directory: DataDirectory | undefined;
  readonly pools: Pools;
  readonly clock: Clock;
  readonly log: Logger;
  readonly metrics: Metrics;
  readonly publisher: Publisher;
  readonly monitoring: Monitoring;
  readonly tokens: AgentTokens;
  readonly certificates: Certificates;
  readonly limits: Live<Limits>;
  readonly backlog: Backlog;
  readonly bootstrapEntries: Live<readonly string[]>;
}

/** Sections of names and values, for /v1/agent/self and `praetor info`. */
export type Stats = Record<string, Record<string, string | number | boolean>>;

/** What a role adds to the agent's gateway and filter chain. */
export interface Serving
  extends Pick<GatewayOptions, 'platform' | 'routes' | 'fallback'>,
    Pick<ChainOptions, 'forward' | 'rates'> {}

/** What records the requests of a filter chain. */
export type Observers = Pick<ChainOptions, 'observer' | 'auditor'>;

/** All that differs between a server and a client agent. */
export interface AgentRole {
  readonly servers: Servers;
  /**
   * A caller's permissions, for checks that are not about a resource. It rejects if the token is invalid, and works
   * without a leader.
   */
  authorizerOf(call: Call): Promise<Authorizer | undefined>;
  /** A token's accessor, for the log. It rejects if the token is invalid, and gives nothing without ACLs. */
  accessorOf(token: string): Promise<string | undefined>;
  readonly service: ResourceService;
  /** Only a client agent has it. */
  readonly rpcRelay?: RpcRelay;
  readonly schemas: Live<readonly DescMessage[]>;
  /** The credentials of the agent's own requests. */
  call(): Call;
  /** Called once gossip has started, and before the ports open. */
  start(observersOfServerPort: () => Observers, agentRoutes: readonly Route[]): Promise<Serving>;
  /** Notifies when a server is reached again. That server may have lost what the agent sent earlier. */
  readonly onReconnect?: Subscribe;
  /** Called once the agent has joined the others. */
  settle(): void;
  /** Whether it could answer a read now, and a write too unless `isStale`. It does not wait long. */
  isReady(isStale: boolean): Promise<boolean> | boolean;
  /** Ends the streams that would keep the ports from closing. */
  drain(): void;
  /** Leaves the Raft group, if the agent is in one. Resolves to false if it has to stay. */
  leave(): Promise<boolean>;
  stats(): Promise<Stats>;
}
