import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { planRecovery } from '../../cluster/plan-file.js';
import { invalid } from '../../lib/errors.js';
import { DataDirectory, ownDirectoryOf } from '../../storage/data-directory.js';
import { defineCliCommand, print } from '../command.js';
import { flag } from '../flags.js';

export const recover = defineCliCommand({
  usage: '-data-dir DIR',
  description: [
    'For a cluster that has lost its quorum for good. Stop every server, and run this on one that survived: at its next',
    'start it is the only member, and the others join it anew. Writes that had not reached it are lost.',
    'It is called off if another server has a leader.',
  ].join('\n'),
  flags: { 'data-dir': flag.string('DIR', "The stopped server's data directory") },
  arity: [0, 0],
  async run({ flags: { 'data-dir': path } }) {
    if (!path || !existsSync(join(ownDirectoryOf(path), 'format')))
      throw invalid("give a server's data directory, with -data-dir");
    const directory = await DataDirectory.open(path);
    await planRecovery(directory).finally(() => directory.close());
    print(
      'At its next start, this server will carry on alone, unless it finds another that has a leader. Start it first, and then the others.',
    );
  },
});
