import { API_VERSION, revision, VERSION } from '../lib/process/package.js';
import { defineCliCommand, print } from './command.js';
import { formatFlag, wantsJson } from './format.js';

export const version = defineCliCommand({
  usage: '',
  description: 'Prints the version of Praetor.',
  flags: { format: formatFlag },
  arity: [0, 0],
  run({ flags: { format } }) {
    const isJson = wantsJson(format);
    print(
      isJson
        ? JSON.stringify({ Version: VERSION, Revision: revision(), ConsulVersion: API_VERSION }, null, 2)
        : `Praetor v${VERSION}`,
    );
  },
});
