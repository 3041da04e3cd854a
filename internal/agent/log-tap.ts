import { Listeners } from '../lib/async/listeners.js';
import { messageOf } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';

/** From the most verbose. */
export const LEVELS = ['trace', 'debug', 'info', 'warn', 'error'];

export interface LogEntry {
  readonly time: Date;
  readonly level: string;
  readonly message: string;
  readonly fields: Readonly<Record<string, unknown>>;
}

/** Lets listeners receive every log entry, whatever the level of the log itself. */
export class LogTap {
  readonly entries = new Listeners<LogEntry>();
  /** How many of the listeners want a line for every request. */
  debugReaders = 0;

  /** A logger that writes to `log`, and here too. */
  onto(log: Logger, bound: object = {}): Logger {
    const writer = (level: Exclude<keyof Logger, 'child'>) => (fields: object, message: string) => {
      log[level](fields, message);
      if (this.entries.isEmpty) return;
      const plain = Object.entries({ ...bound, ...fields }).map(([name, value]) => [
        name,
        value instanceof Error ? messageOf(value) : value,
      ]);
      this.entries.tell({ time: new Date(), level, message, fields: Object.fromEntries(plain) });
    };
    return {
      debug: writer('debug'),
      info: writer('info'),
      warn: writer('warn'),
      error: writer('error'),
      child: (fields) => this.onto(log.child(fields), { ...bound, ...fields }),
    };
  }
}
