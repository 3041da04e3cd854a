import { invalid, PraetorError } from '../../lib/errors.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print } from '../command.js';
import { flag } from '../flags.js';
import { keyArgument } from './entries.js';

export const remove = defineCliCommand({
  usage: 'KEY_OR_PREFIX',
  description: 'Deletes a key, or with -recurse all that start with a prefix. Deleting what is absent succeeds.',
  flags: {
    recurse: flag.switch('Delete every key under the prefix'),
    cas: flag.switch('Delete only if the key is still at -modify-index'),
    'modify-index': flag.uint64('N', 'The index for -cas'),
    ...apiFlags,
  },
  arity: [0, 1],
  async run({ flags, args }) {
    const { recurse, cas, 'modify-index': index } = flags;
    const key = keyArgument(args[0]);
    if (key === '' && !recurse) throw invalid('give a key, or -recurse to delete them all');
    if (cas !== Boolean(index)) throw invalid('-cas and a -modify-index above 0 go together');
    if (cas && recurse) throw invalid('-cas cannot be combined with -recurse');
    const done = await (await connect(flags)).call('DELETE', `/v1/kv/${key}`, { recurse, cas: cas && index });
    if (done !== true) throw new PraetorError('aborted', `Did not delete key ${key}: CAS failed`);
    print(`Success! Deleted ${recurse ? 'keys with prefix' : 'key'}: ${key}`);
  },
});
