import { logLevel } from '../config/settings.js';
import { orInvalid } from '../lib/errors.js';
import { createLogger } from '../lib/telemetry/log-output.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { type FlagValues, flag } from './flags.js';

/** For long-running commands, such as a proxy. */
export const logFlags = {
  'log-level': flag.string('LEVEL', 'trace, debug, info (the default), warn or error'),
  'log-json': flag.switch('Log in JSON on a terminal too'),
};

export async function loggerFor(flags: FlagValues<typeof logFlags>): Promise<Logger> {
  const level = orInvalid('-log-level', () => logLevel(flags['log-level'] ?? 'info'));
  return (await createLogger({ logLevel: level, logJson: flags['log-json'] || undefined })).log;
}
