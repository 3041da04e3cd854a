import { invalid, messageOf, PraetorError } from '../../lib/errors.js';
import { HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { connect, unreachable } from '../api.js';
import { defineCliCommand, print, printError, printTable } from '../command.js';
import { connectionFlags, resolveConnection } from '../connection.js';
import { flag } from '../flags.js';
import { keys } from './data.js';
import { Progress } from './progress.js';
import { forEach } from './section.js';
import { differences, type Entry, plan, type SectionCopy } from './section-copy.js';
import { checkToken } from './sides.js';

const MOST_NAMED = 20;
/** Each count's heading, and then its heading in a dry run. */
const COLUMNS = {
  all: ['In Consul', 'In Consul'],
  created: ['Created', 'To create'],
  changed: ['Changed', 'To change'],
  deleted: ['Deleted', 'To delete'],
  skipped: ['Skipped', 'Skipped'],
  failed: ['Failed', 'Would fail'],
} as const;

type Counts = Record<keyof typeof COLUMNS, number>;

const { namespace: _, partition: __, ...targetFlags } = connectionFlags;

export const migrate = defineCliCommand({
  usage: '-from ADDRESS',
  description: [
    'Copies one datacenter of a live Consul to the Praetor at -http-addr: keys, external nodes, ACL objects with their secrets,',
    'prepared queries and config entries. It only reads from Consul. It writes only what differs, so it is safe to run again,',
    'and it ends by comparing the two. The exit code is 1 if anything is missing or different in Praetor, or if Praetor has',
    'ACL objects, intentions or namespaces that Consul lacks. With -prune, it is 1 if anything that Consul lacks is left.',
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
    prune: flag.switch('Delete from Praetor what Consul lacks, of the kinds that are copied, whoever made it'),
    'dry-run': flag.switch('Say what would be written or deleted, and change nothing. Exit 1 if some cannot be copied'),
    ...targetFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    if (!flags.from) throw invalid("give Consul's address, with -from");
    const placed = { namespace: '', partition: '' };
    // The environment's settings are ignored here, because they are for the target.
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
    const copies = await plan(source, await connect({ ...flags, ...placed }), flags['skip-acls']);
    const isDry = flags['dry-run'];
    const report = new Map<SectionCopy, Counts>();
    for (const sectionCopy of copies) report.set(sectionCopy, await copy(sectionCopy, isDry));
    if (flags.prune) await prune(source, report, isDry);
    const shown = (Object.keys(COLUMNS) as (keyof Counts)[]).filter((column) => flags.prune || column !== 'deleted');
    printTable([
      ['', ...shown.map((column) => COLUMNS[column][isDry ? 1 : 0])],
      ...[...report].map(([{ label }, counts]) => [label, ...shown.map((column) => String(counts[column]))]),
    ]);
    if (!isDry) return await compare(copies, flags.prune);
    if ([...report.values()].some(({ failed }) => failed > 0))
      throw new PraetorError('aborted', 'some of it cannot be copied: mend in Consul what would fail');
  },
});

async function copy(sectionCopy: SectionCopy, isDry: boolean): Promise<Counts> {
  const { section, target } = sectionCopy;
  const { all, held, pending } = await differences(sectionCopy);
  const skipped = [...all].flatMap(([key, item]) =>
    item.skipped ? line('Skipped', sectionCopy, key, item.skipped) : [],
  );
  name(skipped);
  name((await section.leftOut?.(sectionCopy.source)) ?? [], true);
  const faults = pending.flatMap(([key, { fault }]) => (fault ? [[key, fault] as const] : []));
  const sound = pending.filter(([, { fault }]) => !fault);
  if (isDry) name(sound.map(([key]) => line(held.has(key) ? 'Would change' : 'Would create', sectionCopy, key)));
  const refusals = isDry
    ? []
    : await attempt(sectionCopy, sound, ([key, item]) => section.write(target, item, held.get(key)));
  const failures = new Map([...faults, ...refusals]);
  name([...failures].map(([key, reason]) => line(isDry ? 'Would fail' : 'Failed', sectionCopy, key, reason)));
  const done = pending.filter(([key]) => !failures.has(key));
  const changed = done.filter(([key]) => held.has(key)).length;
  const created = done.length - changed;
  return { all: all.size, created, changed, deleted: 0, skipped: skipped.length, failed: failures.size };
}

/**
 * Deletes in reverse order, so that no token outlives a policy that denies it something. The counts are added to the
 * report.
 */
async function prune(source: HttpApi, report: Map<SectionCopy, Counts>, isDry: boolean): Promise<void> {
  const found = [];
  for (const [sectionCopy, counts] of report)
    found.unshift({ sectionCopy, counts, surplus: (await differences(sectionCopy)).surplus });
  // The token is checked again. If it has lost its rights meanwhile, what it could not see would look deleted.
  await checkToken(source, '-from-token');
  for (const { sectionCopy, counts, surplus } of found) {
    const remove = ([key, item]: Entry): Promise<unknown> => sectionCopy.section.remove(sectionCopy.target, item, key);
    const failures = await attempt(
      { ...sectionCopy, label: `${sectionCopy.label} to delete` },
      isDry ? [] : surplus,
      remove,
    );
    const gone = surplus.filter(([key]) => !failures.has(key));
    name(
      gone.map(([key]) => line(isDry ? 'Would delete' : 'Deleted', sectionCopy, key)),
      isDry || sectionCopy.section !== keys,
    );
    name([...failures].map(([key, reason]) => line('Failed to delete', sectionCopy, key, reason)));
    counts.deleted = gone.length;
    counts.failed += failures.size;
  }
}

/** Resolves to the reasons for which the target refused some, by their keys. */
async function attempt(
  { label, section }: SectionCopy,
  entries: readonly Entry[],
  change: (entry: Entry) => Promise<unknown>,
): Promise<Map<string, string>> {
  const failures = new Map<string, string>();
  const progress = new Progress(label, entries.length);
  const once = (entry: Entry): Promise<unknown> =>
    change(entry).then(
      () => failures.delete(entry[0]),
      (error: unknown) =>
        error instanceof HttpStatusError ? failures.set(entry[0], messageOf(error)) : Promise.reject(error),
    );
  await forEach(entries, (entry) => once(entry).then(() => progress.step()));
  for (let before = Number.POSITIVE_INFINITY; section.hasOrder && failures.size < before; ) {
    before = failures.size;
    for (const entry of entries.filter(([key]) => failures.has(key))) await once(entry);
  }
  return failures;
}

/** Both sides are read afresh, so it also shows what has changed in Consul meanwhile. */
async function compare(copies: readonly SectionCopy[], hasPruned: boolean): Promise<void> {
  let [same, differing, extra, ofAccess] = [0, 0, 0, 0];
  for (const sectionCopy of copies) {
    const { all, held, pending, surplus } = await differences(sectionCopy);
    name(
      surplus.map(([key]) => line('Only in Praetor', sectionCopy, key)),
      sectionCopy.section !== keys,
    );
    name(pending.map(([key]) => line(held.has(key) ? 'Differs' : 'Missing', sectionCopy, key)));
    same += [...all.values()].filter(({ skipped }) => !skipped).length - pending.length;
    differing += pending.length;
    extra += surplus.length;
    ofAccess += surplus.filter(([key]) => sectionCopy.section.governsAccess?.(key)).length;
  }
  print(`\nCompared: ${same} the same, ${differing} different or missing, ${extra} only in Praetor.`);
  const faults = [
    (differing > 0 || (hasPruned && extra > 0)) &&
      'the two differ: mend what failed, stop what writes to Consul, and run this again',
    ofAccess > 0 &&
      !hasPruned &&
      `Praetor has ACL objects, intentions or namespaces that Consul lacks (${ofAccess}), so it may allow what Consul ` +
        'has revoked: delete them, or run this again with -prune, after a look with -prune -dry-run',
  ].filter(Boolean);
  if (faults.length > 0) throw new PraetorError('aborted', faults.join('; and '));
}

function line(verdict: string, { label }: SectionCopy, key: string, reason?: string): string {
  return `${verdict}, of the ${label}: ${JSON.stringify(key)}${reason ? `: ${reason}` : ''}`;
}

function name(lines: readonly string[], inFull = false): void {
  const shown = inFull ? lines : lines.slice(0, MOST_NAMED);
  for (const each of shown) printError(each);
  if (lines.length > shown.length) printError(`… and ${lines.length - shown.length} more`);
}
