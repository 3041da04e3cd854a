import { invalid, orInvalid, PraetorError } from '../../lib/errors.js';
import { decodeBase64 } from '../../lib/text/base64.js';
import { decodeText } from '../../lib/text/decode.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print } from '../command.js';
import { flag } from '../flags.js';
import { readDataArgument } from '../input.js';

export const put = defineCliCommand({
  usage: 'KEY [DATA]',
  description: 'Writes a key. DATA is the value itself, @FILE, or - for standard input. It is stored byte for byte.',
  flags: {
    base64: flag.switch('DATA is in base64'),
    flags: flag.uint64('N', 'A number to store with the key'),
    cas: flag.switch('Write only if the key is still at -modify-index'),
    'modify-index': flag.uint64('N', 'The index for -cas. 0, the default, means that the key must not exist'),
    ttl: flag.duration('Have the key deleted after this long'),
    acquire: flag.switch("Take the key's lock for -session"),
    release: flag.switch("Release the key's lock, which -session holds"),
    session: flag.string('ID', 'The session for -acquire or -release'),
    ...apiFlags,
  },
  arity: [1, 2],
  async run({ flags, args: [key = '', data = ''] }) {
    const { cas, acquire, release, session, 'modify-index': index } = flags;
    if (key.startsWith('/')) throw invalid(`a key must not begin with "/": ${key}`);
    if (index !== undefined && !cas) throw invalid('-modify-index needs -cas');
    if ((acquire || release) !== Boolean(session)) throw invalid('-session goes together with -acquire or -release');
    const given = await readDataArgument(data);
    const value = flags.base64 ? orInvalid('DATA', () => decodeBase64(decodeText(given))) : given;
    const params = {
      flags: flags.flags,
      ttl: flags.ttl === undefined ? undefined : `${flags.ttl}ms`,
      cas: cas && (index ?? 0n),
      acquire: acquire && session,
      release: release && session,
    };
    const done = await (await connect(flags)).call('PUT', `/v1/kv/${key}`, params, value);
    if (done !== true)
      throw new PraetorError(
        'aborted',
        `Did not write to ${key}: ${cas ? 'CAS failed' : `the lock could not be ${acquire ? 'acquired' : 'released'}`}`,
      );
    if (acquire) print(`Success! Lock acquired on: ${key}`);
    else print(`Success! ${release ? 'Lock released on' : 'Data written to'}: ${key}`);
  },
});
