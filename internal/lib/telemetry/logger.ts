import { messageOf, PraetorError } from '../errors.js';

type LogMethod = (fields: object, message: string) => void;

/** The part of a pino logger that the platform and modules use. */
export interface Logger {
  debug: LogMethod;
  info: LogMethod;
  warn: LogMethod;
  error: LogMethod;
  child(fields: Record<string, string>): Logger;
}

/** Converts whatever a request threw into an error for its caller, and logs it unless the caller was at fault. */
export function reportable(error: unknown, log: Logger): PraetorError {
  if (error instanceof PraetorError && error.code !== 'internal') return error;
  log.error({ err: error }, 'request failed');
  return error instanceof PraetorError ? error : new PraetorError('internal', `internal error: ${messageOf(error)}`);
}
