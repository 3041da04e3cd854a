import { create } from '@bufbuild/protobuf';
import { type Connection, ConnectionSchema } from '../../../gen/praetor/migration/v1/migration_pb.js';
import { invalid } from '../../lib/errors.js';
import { HttpApi } from '../../lib/http/http-api.js';
import { connect, unreachable } from '../api.js';
import { defineCliCommand } from '../command.js';
import { connectionFlags, type Connection as Resolved, resolveConnection } from '../connection.js';
import { type FlagValues, flag } from '../flags.js';
import { copyOnce } from './copy-once.js';
import { cutOver } from './live/cut-over.js';
import { abandon, finish } from './live/end.js';
import { follow } from './live/start.js';
import { showStatus } from './live/status.js';
import { plan } from './section-copy.js';

const { namespace: _, partition: __, ...targetFlags } = connectionFlags;
const PLACED = { namespace: '', partition: '' };
const DEFAULT_MAX_PAUSE_MS = 5000;

const sourceFlags = {
  from: flag.strings('ADDRESS', "Consul's HTTP address. For a live migration, give it for each of Consul's servers"),
  'from-token': flag.string('TOKEN', 'Its management token'),
  'from-token-file': flag.string('FILE', 'A file that holds that'),
  'from-ca-file': flag.string('FILE', 'The authority to trust, for its HTTPS'),
  'from-client-cert': flag.string('FILE', 'The certificate to present to it'),
  'from-client-key': flag.string('FILE', "That one's key"),
  'from-tls-server-name': flag.string('NAME', 'The name to expect in its certificate'),
};

/** The further flags that each way of running it takes. */
const MODES = {
  follow: ['prune', 'expire-after', 'start-over'],
  status: [],
  cutover: ['max-pause', 'dry-run'],
  finish: [],
  abandon: [],
  copy: ['skip-acls', 'prune', 'dry-run'],
} as const;

export const migrate = defineCliCommand({
  usage: '[-follow | -status | -cutover | -finish | -abandon] -from ADDRESS',
  description: [
    'Copies one datacenter of a live Consul to the Praetor at -http-addr: keys, external nodes, ACL objects with their secrets,',
    'prepared queries and config entries. It only reads from Consul. It writes only what differs, so it is safe to run again,',
    'and it ends by comparing the two. The exit code is 1 if anything is missing or different in Praetor, or if Praetor has',
    'ACL objects, intentions or namespaces that Consul lacks. With -prune, it is 1 if anything that Consul lacks is left.',
    '',
    'To move a cluster that stays in use, run it with -follow while the hosts move one at a time, then with -cutover, and',
    'at last with -finish. Praetor remembers the -from flags of -follow.',
  ].join('\n'),
  flags: {
    ...sourceFlags,
    'skip-acls': flag.switch('Leave out the ACL objects'),
    prune: flag.switch('Delete from Praetor what Consul lacks, of the kinds that are copied, whoever made it'),
    'dry-run': flag.switch('Say what would be written or deleted, and change nothing. Exit 1 if some cannot be copied'),
    follow: flag.switch("Run the bridge, so that each cluster has the other's services. It also writes to Consul"),
    'expire-after': flag.duration(
      'With -follow: mirrored nodes become critical once the bridge has been down this long (default: 1m)',
    ),
    'start-over': flag.switch('With -follow: begin a migration although an earlier one has ended'),
    status: flag.switch("Show the bridge's lag and the hosts that are left. Exit 1 if something needs attention"),
    cutover: flag.switch('Hold writes briefly, and make Praetor the home of keys, sessions and locks'),
    'max-pause': flag.duration('With -cutover: give up, and stay with Consul, if writes are held longer (default: 5s)'),
    finish: flag.switch("After the cut-over: stop the bridge, and forget Consul's remaining nodes"),
    abandon: flag.switch('Before the cut-over: stop the bridge, and remove Praetor from Consul'),
    ...targetFlags,
  },
  arity: [0, 0],
  async run({ flags, given }) {
    const [mode = 'copy', another] = (['follow', 'status', 'cutover', 'finish', 'abandon'] as const).filter(
      (name) => flags[name],
    );
    if (another) throw invalid(`-${mode} and -${another} cannot be combined`);
    const belongs = (names: readonly string[], name: string): boolean => names.includes(name);
    const odd = given.find(({ name }) => belongs(Object.values(MODES).flat(), name) && !belongs(MODES[mode], name));
    if (odd) throw invalid(`-${odd.name} cannot be used ${mode === 'copy' ? 'with a plain copy' : `with -${mode}`}`);
    for (const name of ['expire-after', 'max-pause'] as const)
      if (!((flags[name] ?? 1) > 0)) throw invalid(`-${name} must be longer than zero`);
    const target = await connect({ ...flags, ...PLACED });
    const sources = await Promise.all(flags.from.map((address) => resolveSource(address, flags)));
    const last = sources.at(-1);
    if (!last && (mode === 'copy' || given.some(({ name }) => name in sourceFlags)))
      throw invalid("give Consul's address, with -from");
    if (last && mode === 'copy') {
      const source = new HttpApi({ ...last, explain: (cause) => unreachable(last, cause, '-from') });
      return await copyOnce(source, await plan(source, target, flags['skip-acls']), flags['dry-run'], flags.prune);
    }
    const sides = { target, consul: last && connectionOf(sources, last) };
    if (mode === 'follow')
      await follow(sides, {
        prunes: flags.prune,
        startsOver: flags['start-over'],
        expireAfterMs: flags['expire-after'],
      });
    else if (mode === 'cutover') await cutOver(sides, flags['max-pause'] ?? DEFAULT_MAX_PAUSE_MS, flags['dry-run']);
    else await { status: showStatus, finish, abandon, copy: undefined }[mode]?.(sides);
  },
});

/** The environment's settings are ignored here, because they are for the target. */
function resolveSource(address: string, flags: FlagValues<typeof sourceFlags>): Promise<Resolved> {
  const given = {
    ...PLACED,
    'http-addr': address,
    token: flags['from-token'],
    'token-file': flags['from-token-file'],
    'ca-file': flags['from-ca-file'],
    'ca-path': undefined,
    'client-cert': flags['from-client-cert'],
    'client-key': flags['from-client-key'],
    'tls-server-name': flags['from-tls-server-name'],
  };
  if (address === '') throw invalid("give Consul's address, with -from");
  return resolveConnection(given, {});
}

function connectionOf(all: readonly Resolved[], { headers, options }: Resolved): Connection {
  if (all.some((each) => each.options.socketPath))
    throw invalid("Praetor's servers call Consul too, so -from cannot be a Unix socket");
  return create(ConnectionSchema, {
    urls: all.map(({ url }) => url),
    token: headers['X-Consul-Token'],
    authorization: headers.Authorization,
    authorities: [options.ca ?? []].flat().map(String),
    cert: String(options.cert ?? ''),
    key: String(options.key ?? ''),
    serverName: options.servername,
  });
}
