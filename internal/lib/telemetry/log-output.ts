import { isatty, WriteStream } from 'node:tty';
import pino from 'pino';
import { PraetorError } from '../errors.js';

interface Config {
  readonly logLevel: string;
  readonly logJson: boolean | undefined;
}

/** Logs to standard output: for people on a terminal, and as JSON lines anywhere else. */
export async function createLogger(config: Config): Promise<{ log: pino.Logger; setLogLevel(level: string): void }> {
  const log = await open(config);
  return {
    log,
    setLogLevel(level) {
      log.level = level;
    },
  };
}

async function open({ logLevel: level, logJson: json }: Config): Promise<pino.Logger> {
  const options: pino.LoggerOptions = {
    level,
    base: null,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label) => ({ level: label }) },
    // A stack helps with a bug, and is noise after a message that was written for the reader.
    serializers: {
      err: (error: Error) => (error instanceof PraetorError ? error.message : pino.stdSerializers.err(error)),
    },
  };
  // In a worker thread, process.stdout knows nothing of the terminal.
  const isTerminal = isatty(1);
  if (json ?? !isTerminal) return pino(options, ignoringErrors(pino.destination({ sync: true, maxLength: 2 ** 20 })));
  const { build } = await import('pino-pretty');
  return pino(
    options,
    build({ sync: true, singleLine: true, colorize: isTerminal && WriteStream.prototype.hasColors() }),
  );
}

// A log that cannot be written, say on a full disk, must not take the server down.
function ignoringErrors(stream: ReturnType<typeof pino.destination>): pino.DestinationStream {
  return stream.on('error', () => {});
}
