import { chmod, rm, writeFile } from 'node:fs/promises';
import type { Server } from '../agent/agent.js';
import type { ConfigSource } from '../agent/host.js';
import { type Config, loadConfig } from '../config/config.js';
import { readLayers } from '../lib/config/layers.js';
import { messageOf } from '../lib/errors.js';
import { socketPathOf } from '../lib/net/address.js';
import { VERSION } from '../lib/process/package.js';
import { systemdNotifier } from '../lib/process/systemd.js';
import { createLogger, type LogOutput } from '../lib/telemetry/log-output.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { startAgent } from '../start.js';
import { layersOfFlags, settingFlags } from './agent-flags.js';
import { defineCliCommand } from './command.js';
import { flag } from './flags.js';

export const agent = defineCliCommand({
  usage: '',
  description: [
    'Runs a server or a client agent until it gets SIGTERM or SIGINT. SIGHUP reloads its configuration.',
    '',
    '  praetor agent -server -bootstrap -data-dir DIR   keeps its state on disk',
    '  praetor agent -server -bootstrap-expect 3 -retry-join HOST -data-dir DIR',
    '                                                   is one of a cluster of three',
    '  praetor agent -retry-join HOST -data-dir DIR     is a client agent of those servers',
    '  praetor agent -dev                               keeps its state in memory only',
  ].join('\n'),
  flags: {
    dev: flag.switch('Run a single server that keeps nothing'),
    'config-file': flag.strings('FILE', 'Read a .hcl or .json file. May be repeated'),
    'config-dir': flag.strings('DIR', "Read a directory's .hcl and .json files in order of name. May be repeated"),
    'config-format': flag.string('FORMAT', 'Read every file as "hcl" or "json", whatever its name'),
    hcl: flag.strings('TEXT', 'Configuration that overrides the files. May be repeated'),
    ...settingFlags,
  },
  arity: [0, 0],
  async run({ flags, given }) {
    const paths = given.filter(({ name }) => name === 'config-file' || name === 'config-dir').map(({ text }) => text);
    const read = async (): ReturnType<ConfigSource['read']> => {
      const files = await readLayers({ paths, fragments: flags.hcl, format: flags['config-format'] });
      return loadConfig([...files, ...layersOfFlags(given)], flags.dev ? 'dev' : 'agent');
    };
    const { config, warnings } = await read();
    const { log, setLogLevel, close } = await createLogger(config);
    for (const warning of warnings) log.warn(warning);
    try {
      await runAgent(config, log, { paths, read, setLogLevel });
    } catch (error) {
      // Standard error gets the message anyway, but someone who reads the file or syslog would not see it.
      if (config.logSinks.file || config.logSinks.syslog)
        log.error({ reason: messageOf(error) }, 'the agent has failed');
      throw error;
    } finally {
      await close();
    }
  },
});

async function runAgent(config: Config, log: LogOutput['log'], source: ConfigSource): Promise<void> {
  const notifier = systemdNotifier();
  const notify: typeof notifier = (state) =>
    notifier(state).catch((error: unknown) =>
      log.warn({ state, reason: messageOf(error) }, 'systemd could not be notified'),
    );
  const stopSignal = firstStopSignal();
  const starting = startAgent(config, { log, source });
  // A reload that fails has logged why.
  process.on('SIGHUP', () => starting.then(({ reload }) => reload()).catch(() => {}));
  const server = await starting;
  try {
    if (config.pidFile) await writePidFile(config.pidFile);
    announce(log.child({}, { level: 'info' }), config, server);
    await notify('READY=1');
    const reason = await Promise.race([stopSignal, server.ended]);
    if (reason instanceof Error) throw reason;
    await notify('STOPPING=1');
    if (reason) log.info({ signal: reason }, 'stopping');
    if (reason && config.leavesOn[reason])
      await server
        .leave()
        .catch((error: unknown) => log.warn({ reason: messageOf(error) }, 'stopping without leaving'));
  } finally {
    await server.stop();
    if (config.pidFile) await rm(config.pidFile, { force: true });
  }
  log.info('stopped');
}

function announce(log: Logger, config: Config, { addresses }: Server): void {
  const { node, datacenter, dataDir } = config;
  const listeners = [
    ...addresses.http.map((address) => `HTTP on ${address}`),
    ...addresses.https.map((address) => `HTTPS on ${address}`),
    ...addresses.grpc.map((address) => `gRPC on ${address}`),
    ...addresses.grpcTls.map((address) => `gRPC over TLS on ${address}`),
    ...addresses.rpc.map((address) => `the agent RPC on ${address}`),
    ...addresses.dns.map((address) => `DNS on ${address}`),
    ...(config.console.isEnabled === false
      ? []
      : addresses.http
          .filter((address) => !socketPathOf(address))
          .slice(0, 1)
          .map((address) => `the console at http://${address}${config.console.path}`)),
    `gossip on ${addresses.gossip}`,
  ];
  const fields = { node: node.name, datacenter, storage: dataDir ?? 'memory only', ...addresses };
  log.info(fields, `Praetor v${VERSION} is listening: ${listeners.join(', ')}`);
}

async function writePidFile(path: string): Promise<void> {
  await writeFile(path, String(process.pid));
  await chmod(path, 0o644);
}

// The handlers stay installed. npm and the terminal each deliver the same Ctrl-C, and the second must not interrupt the
// shutdown.
function firstStopSignal(): Promise<'SIGTERM' | 'SIGINT'> {
  return new Promise((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT'] as const) process.on(signal, () => resolve(signal));
  });
}
