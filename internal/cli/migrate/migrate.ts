import { invalid, messageOf, PraetorError } from '../../lib/errors.js';
import { HttpApi, Refusal } from '../../lib/http-api.js';
import { sameData } from '../../lib/plain-data.js';
import { connect, unreachable } from '../api.js';
import { defineCliCommand, print, printError, printTable } from '../command.js';
import { connectionFlags, resolveConnection } from '../connection.js';
import { flag } from '../flags.js';
import { authMethods, bindingRules, policies, roles, tokens } from './acl.js';
import { configEntries, externalNodes, keys, namespaces, queries } from './data.js';
import { Progress } from './progress.js';
import { counterparts, forEach, type Item, objectAt, objectsIn, type Section } from './section.js';

const ACL_SECTIONS = [policies, roles, authMethods, bindingRules, tokens];
/** Each after those that it may refer to. */
const SECTIONS = [...ACL_SECTIONS, namespaces, keys, externalNodes, queries, configEntries];
const GLOBAL_MANAGEMENT = '00000000-0000-0000-0000-000000000001';
const MOST_NAMED = 20;

const { namespace: _, partition: __, ...targetFlags } = connectionFlags;

/** One section of one namespace, on both sides. */
interface Job {
  readonly label: string;
  readonly section: Section;
  readonly source: HttpApi;
  readonly target: HttpApi;
}

export const migrate = defineCliCommand({
  usage: '-from ADDRESS',
  description: [
    'Copies one datacenter of a live Consul to the agent at -http-addr: keys, external nodes, ACL objects with their secrets,',
    'prepared queries and config entries. It only reads from Consul. It writes only what differs, so it is safe to run again,',
    'and it ends by comparing the two. The exit code is 1 if they differ.',
  ].join('\n'),
  flags: {
    from: flag.string('ADDRESS', "Consul's HTTP address"),
    'from-token': flag.string('TOKEN', 'Its management token'),
    'from-token-file': flag.string('FILE', 'A file that holds that'),
    'from-ca-file': flag.string('FILE', 'The authority to trust, for its HTTPS'),
    'from-client-cert': flag.string('FILE', 'The certificate to present to it'),
    'from-client-key': flag.string('FILE', "That one's key"),
    'from-tls-server-name': flag.string('NAME', 'The name to expect in its certificate'),
    'skip-acls': flag.switch('Leave out the ACL objects'),
    'dry-run': flag.switch('Say what would be written, and write nothing'),
    ...targetFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    if (!flags.from) throw invalid("give Consul's address, with -from");
    const placed = { namespace: '', partition: '' };
    // Never the environment's, which are the target's.
    const from = await resolveConnection(
      {
        ...placed,
        'http-addr': flags.from,
        token: flags['from-token'],
        'token-file': flags['from-token-file'],
        'ca-file': flags['from-ca-file'],
        'ca-path': undefined,
        'client-cert': flags['from-client-cert'],
        'client-key': flags['from-client-key'],
        'tls-server-name': flags['from-tls-server-name'],
      },
      {},
    );
    const source = new HttpApi({ ...from, explain: (cause) => unreachable(from, cause, '-from') });
    const jobs = await plan(source, await connect({ ...flags, ...placed }), flags['skip-acls']);
    const rows: string[][] = [];
    for (const job of jobs) rows.push(await copy(job, flags['dry-run']));
    if (flags['dry-run']) return printTable([['', 'In Consul', 'To create', 'To change', 'Skipped'], ...rows]);
    printTable([['', 'In Consul', 'Created', 'Changed', 'Skipped', 'Failed'], ...rows]);
    await compare(jobs);
  },
});

async function plan(source: HttpApi, target: HttpApi, skipsAcls: boolean): Promise<Job[]> {
  const [hasAcls, takesAcls] = [await checkToken(source, '-from-token'), await checkToken(target, '-token')];
  if (hasAcls && !takesAcls && !skipsAcls)
    throw invalid('Consul has ACLs, and the target has not: turn them on there, or give -skip-acls');
  const sections = SECTIONS.filter((section) => !ACL_SECTIONS.includes(section) || (hasAcls && !skipsAcls));
  const others = [...(await namespaces.read(source)).keys()];
  return [
    ...sections.map((section) => ({ label: section.name, section, source, target })),
    ...others.flatMap((ns) =>
      sections
        .filter(({ isGlobal }) => !isGlobal)
        .map((section) => ({
          label: `${section.name} in ${ns}`,
          section,
          source: source.withParams({ ns }),
          target: target.withParams({ ns }),
        })),
    ),
  ];
}

/** Resolves to whether it has ACLs. With a lesser token, lists would silently leave things out, and the comparison too. */
async function checkToken(api: HttpApi, flagName: string): Promise<boolean> {
  let self: Awaited<ReturnType<typeof objectAt>>;
  try {
    self = await objectAt(api, '/v1/acl/token/self');
  } catch (error) {
    if (error instanceof Refusal && error.status === 401) return false;
    if (!(error instanceof Refusal && error.status === 403)) throw error;
  }
  const holders = [
    self,
    ...(await Promise.all(
      objectsIn(self?.Roles).map(({ ID }) => objectAt(api, `/v1/acl/role/${ID}`).catch(() => undefined)),
    )),
  ];
  if (holders.some((holder) => objectsIn(holder?.Policies).some(({ ID }) => ID === GLOBAL_MANAGEMENT))) return true;
  throw new PraetorError('permission_denied', `${flagName} must be a token with the policy global-management`);
}

interface Differences {
  readonly all: Map<string, Item>;
  /** Their counterparts in the target, by the same keys. */
  readonly held: Map<string, Item>;
  readonly pending: [string, Item][];
  /** The keys of what only the target has. */
  readonly surplus: string[];
}

async function differences({ section, source, target }: Job): Promise<Differences> {
  const [all, there] = [await section.read(source), await section.read(target)];
  const held = counterparts(all, there);
  const matched = new Set(held.values());
  const isPending = ([key, { content, skipped, fault }]: [string, Item]): boolean =>
    !skipped && (fault !== undefined || !sameData(content, held.get(key)?.content));
  return {
    all,
    held,
    pending: [...all].filter(isPending),
    surplus: [...there].filter(([, item]) => !matched.has(item)).map(([key]) => key),
  };
}

/** Resolves to its row of the report. */
async function copy(job: Job, isDry: boolean): Promise<string[]> {
  const { label, section, target } = job;
  const { all, held, pending } = await differences(job);
  const skipped = [...all].filter(([, item]) => item.skipped);
  name(skipped.map(([key, item]) => `Skipped, of the ${label}: ${JSON.stringify(key)}: ${item.skipped}`));
  const failures = new Map<string, string>();
  if (isDry)
    name(
      pending.map(([key]) => `Would ${held.has(key) ? 'change' : 'create'}, of the ${label}: ${JSON.stringify(key)}`),
    );
  else {
    const progress = new Progress(label, pending.length);
    const attempt = async ([key, item]: [string, Item]): Promise<unknown> =>
      item.fault
        ? failures.set(key, item.fault)
        : await section.write(target, item, held.get(key)).then(
            () => failures.delete(key),
            (error: unknown) =>
              error instanceof Refusal ? failures.set(key, messageOf(error)) : Promise.reject(error),
          );
    await forEach(pending, (entry) => attempt(entry).then(() => progress.step()));
    for (let before = Number.POSITIVE_INFINITY; section.hasOrder && failures.size < before; ) {
      before = failures.size;
      for (const entry of pending.filter(([key]) => failures.has(key))) await attempt(entry);
    }
    name([...failures].map(([key, reason]) => `Failed, of the ${label}: ${JSON.stringify(key)}: ${reason}`));
  }
  const done = pending.filter(([key]) => !failures.has(key));
  const changed = done.filter(([key]) => held.has(key)).length;
  return [
    label,
    ...[all.size, done.length - changed, changed, skipped.length, ...(isDry ? [] : [failures.size])].map(String),
  ];
}

/** Both sides are read afresh, so it also shows what has changed in Consul meanwhile. */
async function compare(jobs: readonly Job[]): Promise<void> {
  let [same, differing, surplus] = [0, 0, 0];
  for (const job of jobs) {
    const { all, held, pending, surplus: extra } = await differences(job);
    name(extra.map((key) => `Only in Praetor, of the ${job.label}: ${JSON.stringify(key)}`));
    name(
      pending.map(([key]) => `${held.has(key) ? 'Differs' : 'Missing'}, of the ${job.label}: ${JSON.stringify(key)}`),
    );
    same += [...all.values()].filter(({ skipped }) => !skipped).length - pending.length;
    differing += pending.length;
    surplus += extra.length;
  }
  print(`\nCompared: ${same} the same, ${differing} different or missing, ${surplus} only in Praetor.`);
  if (differing > 0)
    throw new PraetorError(
      'aborted',
      'the two differ: mend what failed, stop what writes to Consul, and run this again',
    );
}

function name(lines: readonly string[]): void {
  for (const line of lines.slice(0, MOST_NAMED)) printError(line);
  if (lines.length > MOST_NAMED) printError(`… and ${lines.length - MOST_NAMED} more`);
}
