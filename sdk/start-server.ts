import type { Server } from '../internal/agent/agent.js';
import type { ConfigSource } from '../internal/agent/host.js';
import { loadConfig } from '../internal/config/config.js';
import { overrides, readLayers } from '../internal/lib/config/layers.js';
import { createLogger } from '../internal/lib/telemetry/log-output.js';
import type { Logger } from '../internal/lib/telemetry/logger.js';
import type { Clock } from '../internal/lib/time/clock.js';
import { startAgent } from '../internal/start.js';
import type { Backend } from '../internal/storage/backend.js';
import type { ReplicatedLog } from '../internal/storage/replicated/log.js';
import type { Module } from './module.js';

/** How to run a server inside a program. */
export interface ServerOptions {
  /** Run beside the built-in modules. */
  readonly modules?: readonly Module[];
  /** Without one, here or in the configuration, the state is kept in memory only. */
  readonly dataDir?: string;
  /** The defaults are 8500, 8502 and no DNS. 0 picks a free port, and -1 disables the listener. */
  readonly ports?: { readonly http?: number; readonly grpc?: number; readonly dns?: number };
  /** Configuration files and directories, as for `praetor agent`. */
  readonly configPaths?: readonly string[];
  /** Further configuration, in HCL. */
  readonly config?: string;
  readonly clock?: Clock;
  readonly log?: Logger;
  /** Stores the state, in place of memory or the data directory. */
  readonly backend?: Backend;
  /**
   * Makes the server part of a cluster whose state is in this log, in place of etcd. It needs a data directory, and
   * finds the other servers by `retry_join`. The program must close the log itself, after the server has stopped.
   */
  readonly replicatedLog?: ReplicatedLog;
}

/**
 * Starts a server in this process, and resolves once it listens. It is a single server unless its configuration says
 * otherwise.
 */
export async function startServer(options: ServerOptions = {}): Promise<Server> {
  const { dataDir, ports, configPaths = [], config: hcl } = options;
  const given = overrides([
    ['dataDir', 'data_dir', dataDir],
    ...(['http', 'grpc', 'dns'] as const).map((kind) => [`ports.${kind}`, `ports.${kind}`, ports?.[kind]] as const),
  ]);
  const read = async (): ReturnType<ConfigSource['read']> =>
    loadConfig(
      [...(await readLayers({ paths: configPaths, fragments: hcl === undefined ? [] : [hcl] })), ...given],
      'embedded',
      { hasCustomLog: options.replicatedLog !== undefined },
    );
  const { config, warnings } = await read();
  const { log, setLogLevel, close } = options.log
    ? { log: options.log, setLogLevel() {}, async close() {} }
    : await createLogger(config);
  if (options.log && (config.logSinks.file || config.logSinks.syslog))
    warnings.push('log_file and enable_syslog have no effect, since the program gives the server a logger of its own');
  for (const warning of warnings) log.warn({}, warning);
  try {
    const server = await startAgent(config, { ...options, log, source: { paths: configPaths, read, setLogLevel } });
    void server.ended.then(close);
    return server;
  } catch (error) {
    await close();
    throw error;
  }
}
