import { loadTls } from '../agent/tls/certificates.js';
import { anyMachine } from '../config/addresses.js';
import { loadConfig } from '../config/config.js';
import { readLayers } from '../lib/config/layers.js';
import { messageOf } from '../lib/errors.js';
import { defineCliCommand, print, printError } from './command.js';
import { flag } from './flags.js';

export const validate = defineCliCommand({
  usage: 'FILE_OR_DIRECTORY...',
  description:
    'Checks a configuration as the agent would, without starting it. Give all of its files at once. They may be for another machine.',
  flags: {
    'config-format': flag.string('FORMAT', 'Read every file as "hcl" or "json", whatever its name'),
    quiet: flag.switch('Print nothing if the configuration is valid'),
  },
  arity: [1, Number.POSITIVE_INFINITY],
  async run({ flags, args }) {
    const { config, warnings } = loadConfig(
      await readLayers({ paths: args, format: flags['config-format'] }),
      'agent',
      { machine: anyMachine },
    );
    if (flags.quiet) return;
    // The files may be there only on the machine that the configuration is for.
    await loadTls(config.tls).catch((error: unknown) => warnings.push(messageOf(error)));
    for (const warning of warnings) printError(`Warning: ${warning}`);
    print('Configuration is valid!');
  },
});
