import { invalid } from '../lib/errors.js';
import { API_VERSION, revision, VERSION } from '../lib/process/package.js';
import { defineCliCommand, print } from './command.js';
import { flag } from './flags.js';

export const version = defineCliCommand({
  usage: '',
  description: 'Prints the version of Praetor.',
  flags: { format: flag.string('FORMAT', '"pretty" (the default) or "json"') },
  arity: [0, 0],
  run({ flags: { format = 'pretty' } }) {
    if (format !== 'pretty' && format !== 'json') throw invalid('-format must be "pretty" or "json"');
    print(
      format === 'json'
        ? JSON.stringify({ Version: VERSION, Revision: revision(), ConsulVersion: API_VERSION }, null, 2)
        : `Praetor v${VERSION}`,
    );
  },
});
