// A plain "praetor migrate": one copy, and a comparison.
import { messageOf, PraetorError } from '../../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { print, printError, printTable } from '../command.js';
import { keys } from './data.js';
import { Progress } from './progress.js';
import { forEach } from './section.js';
import { differences, type Entry, type SectionCopy } from './section-copy.js';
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

export async function copyOnce(
  source: HttpApi,
  copies: readonly SectionCopy[],
  isDry: boolean,
  prunes: boolean,
): Promise<void> {
  const report = new Map<SectionCopy, Counts>();
  for (const sectionCopy of copies) report.set(sectionCopy, await copy(sectionCopy, isDry));
  if (prunes) await prune(source, report, isDry);
  const shown = (Object.keys(COLUMNS) as (keyof Counts)[]).filter((column) => prunes || column !== 'deleted');
  printTable([
    ['', ...shown.map((column) => COLUMNS[column][isDry ? 1 : 0])],
    ...[...report].map(([{ label }, counts]) => [label, ...shown.map((column) => String(counts[column]))]),
  ]);
  if (!isDry) return await compare(copies, prunes);
  if ([...report.values()].some(({ failed }) => failed > 0))
    throw new PraetorError('aborted', 'some of it cannot be copied: mend in Consul what would fail');
}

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
export async function attempt(
  { label, section }: SectionCopy,
  entries: readonly Entry[],
  change: (entry: Entry) => Promise<unknown>,
  progress: Pick<Progress, 'step'> = new Progress(label, entries.length),
): Promise<Map<string, string>> {
  const failures = new Map<string, string>();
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

export function line(verdict: string, { label }: SectionCopy, key: string, reason?: string): string {
  return `${verdict}, of the ${label}: ${JSON.stringify(key)}${reason ? `: ${reason}` : ''}`;
}

export function name(lines: readonly string[], inFull = false): void {
  const shown = inFull ? lines : lines.slice(0, MOST_NAMED);
  for (const each of shown) printError(each);
  if (lines.length > shown.length) printError(`… and ${lines.length - shown.length} more`);
}
