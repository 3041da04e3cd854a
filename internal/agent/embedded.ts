import type { Clock } from '../lib/clock.js';
import { overrides, readLayers } from '../lib/config/layers.js';
import { createLogger } from '../lib/log-output.js';
import type { Logger } from '../lib/logger.js';
import type { Backend } from '../storage/backend.js';
import { loadConfig } from './config/config.js';
import type { ConfigSource } from './host.js';
import type { Module } from './module.js';
import { assembleServer, type Server } from './server.js';

/** How to run a server inside a program. */
export interface ServerOptions {
  /** Run beside the built-in modules. */
  readonly modules?: readonly Module[];
  /** Without one, here or in the configuration, the state is kept in memory only. */
  readonly dataDir?: string;
  /** 8500, 8502 and none by default. 0 takes a free port, and -1 none. */
  readonly ports?: { readonly http?: number; readonly grpc?: number; readonly dns?: number };
  /** Configuration files and directories, as for `praetor agent`. */
  readonly configPaths?: readonly string[];
  /** Further configuration, in HCL. */
  readonly config?: string;
  readonly clock?: Clock;
  readonly log?: Logger;
  /** Stores the state, in place of memory or the data directory. */
  readonly backend?: Backend;
}

/**
 * Starts a server in this process, and resolves once it listens. It is a lone one unless its configuration says
 * otherwise.
 */
export async function startServer(options: ServerOptions = {}): Promise<Server> {
  const { dataDir, ports, configPaths = [], config: hcl } = options;
  const given = overrides([
    ['dataDir', 'data_dir', dataDir],
    ...(['http', 'grpc', 'dns'] as const).map((door) => [`ports.${door}`, `ports.${door}`, ports?.[door]] as const),
  ]);
  const read = async (): ReturnType<ConfigSource['read']> =>
    loadConfig(
      [...(await readLayers({ paths: configPaths, fragments: hcl === undefined ? [] : [hcl] })), ...given],
      'embedded',
    );
  const { config, warnings } = await read();
  const { log, setLogLevel } = options.log ? { log: options.log, setLogLevel() {} } : await createLogger(config);
  for (const warning of warnings) log.warn({}, warning);
  return assembleServer(config, { ...options, log, source: { read, setLogLevel } });
}
