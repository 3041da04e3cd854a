import { randomBytes } from 'node:crypto';
import { invalid } from '../../lib/errors.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { connect } from '../api.js';
import { defineCliCommand, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';

const PATH = '/v1/operator/keyring';
const CHANGES = [
  ['install', 'POST', 'Installing new gossip encryption key'],
  ['use', 'PUT', 'Changing primary gossip encryption key'],
  ['remove', 'DELETE', 'Removing gossip encryption key'],
] as const;

const counts = shape.map(shape.integer);
const ringsShape = shape.list(
  lenient({ WAN: shape.boolean, Datacenter: shape.string, Keys: counts, PrimaryKeys: counts, NumNodes: shape.integer }),
);

export const keygen = defineCliCommand({
  usage: '',
  description: 'Prints a new random key for gossip encryption.',
  flags: {},
  arity: [0, 0],
  run: () => print(randomBytes(32).toString('base64')),
});

export const keyring = defineCliCommand({
  usage: '',
  description:
    'Lists or changes the gossip keys of every running member. To rotate: -install the new key, -use it, then -remove the old.',
  flags: {
    list: flag.switch('List the keys, with how many members have each'),
    'list-primary': flag.switch('List the keys that members encrypt with'),
    install: flag.string('KEY', 'Install a key'),
    use: flag.string('KEY', 'Encrypt with an installed key'),
    remove: flag.string('KEY', 'Remove a key that is not in use'),
    'relay-factor': flag.uint64('N', 'Have each answer also sent through this many other members, up to 5'),
    'local-only': flag.switch('List only the LAN pool'),
    ...connectionFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const changes = CHANGES.filter(([name]) => flags[name] !== undefined);
    if (changes.length + Number(flags.list) + Number(flags['list-primary']) !== 1) {
      throw invalid('give exactly one of -list, -list-primary, -install, -use and -remove');
    }
    const api = await connect(flags);
    const params = { 'relay-factor': flags['relay-factor'], 'local-only': flags['local-only'] && 'true' };
    for (const [name, method, doing] of changes) {
      print(`==> ${doing}...`);
      await api.call(method, PATH, params, JSON.stringify({ Key: flags[name] }));
      return;
    }
    print(`==> Gathering installed ${flags.list ? '' : 'primary '}encryption keys...`);
    for (const { WAN, Datacenter, Keys, PrimaryKeys, NumNodes } of ringsShape(
      await api.call('GET', PATH, params),
      'the answer',
    )) {
      print(WAN ? '\nWAN:' : `\n${Datacenter} (LAN):`);
      for (const [key, count] of Object.entries(flags.list ? Keys : PrimaryKeys))
        print(`  ${key} [${count}/${NumNodes}]`);
    }
  },
});
