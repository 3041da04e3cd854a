import { isatty, WriteStream } from 'node:tty';
import pino from 'pino';
import { messageOf, orInvalid, PraetorError } from '../errors.js';
import { RotatingFile, type Rotation } from '../files/rotating-file.js';
import { withoutControls } from '../text/controls.js';
import { openSyslog, type SyslogFacility } from './syslog.js';

export interface LogConfig {
  readonly logLevel: string;
  readonly logJson: boolean | undefined;
  /** Where lines go besides standard output. */
  readonly logSinks?: { readonly file: Rotation | undefined; readonly syslog: SyslogFacility | undefined };
}

export interface LogOutput {
  readonly log: pino.Logger;
  setLogLevel(level: string): void;
  /** Closes the file and the syslog socket. Later lines go to standard output alone. */
  close(): Promise<void>;
}

interface Sink {
  readonly name: string;
  /** The line has no line break. */
  write(line: string, level: number): void;
  close(): Promise<void> | void;
}

/**
 * Logs to standard output, and to a file and syslog if they are configured. Lines are JSON, except on a terminal or if
 * `logJson` is false.
 */
export async function createLogger({ logLevel, logJson, logSinks }: LogConfig): Promise<LogOutput> {
  // In a worker thread, process.stdout knows nothing of the terminal.
  const isTerminal = isatty(1);
  const forOutput = await formatter(logJson ?? !isTerminal, isTerminal && WriteStream.prototype.hasColors());
  const forSinks = await formatter(logJson ?? true, false);
  // A log that cannot be written, say on a full disk, must not take the server down.
  const output = pino.destination({ sync: true, maxLength: 2 ** 20 }).on('error', () => {});
  let sinks = await openSinks(logSinks);
  const failing = new Set<Sink>();
  const destination = {
    [pino.symbols.needsMetadataGsym]: true,
    lastLevel: 0,
    write(raw: string): void {
      const json = withoutControls(raw.trimEnd());
      const level = this.lastLevel;
      output.write(`${forOutput(json)}\n`);
      for (const sink of sinks) {
        try {
          sink.write(forSinks(json), level);
          failing.delete(sink);
        } catch (error) {
          if (failing.has(sink)) continue;
          failing.add(sink);
          log.error({ reason: messageOf(error) }, `lines are missing from ${sink.name}`);
        }
      }
    },
  };
  const log = pino(
    {
      level: logLevel,
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      // A stack helps with a bug, and is noise after a message that was written for the reader.
      serializers: {
        err: (error: Error) => (error instanceof PraetorError ? error.message : pino.stdSerializers.err(error)),
      },
    },
    destination,
  );
  return {
    log,
    setLogLevel(level) {
      log.level = level;
    },
    async close() {
      const closing = sinks;
      sinks = [];
      for (const sink of closing) await sink.close();
    },
  };
}

async function openSinks({ file, syslog }: Partial<NonNullable<LogConfig['logSinks']>> = {}): Promise<Sink[]> {
  const sinks: Sink[] = syslog ? [{ name: 'syslog', ...(await openSyslog(syslog, 'praetor')) }] : [];
  if (!file) return sinks;
  try {
    const opened = orInvalid('log_file cannot be opened', () => new RotatingFile(file));
    return [...sinks, { name: file.path, write: (line) => opened.append(line), close: () => opened.close() }];
  } catch (error) {
    await sinks[0]?.close();
    throw error;
  }
}

/** Returns a function that turns a line of JSON into one line of output. */
async function formatter(isJson: boolean, colorize: boolean): Promise<(json: string) => string> {
  if (isJson) return (json) => json;
  const { prettyFactory } = await import('pino-pretty');
  const pretty = prettyFactory({ singleLine: true, colorize, errorLikeObjectKeys: [] });
  // The text form prints strings without JSON's escapes, so a user's line break would start a line of the log.
  const harmless = (_: string, value: unknown): unknown => (typeof value === 'string' ? withoutControls(value) : value);
  return (json) => pretty(JSON.parse(json, harmless)).trimEnd();
}
