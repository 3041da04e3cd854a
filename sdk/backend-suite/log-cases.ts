import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { hasCode } from '../../internal/lib/errors.js';
import { headAfter } from '../../internal/storage/replicated/head.js';
import type { LogEntry, LogHead, LogUpdate, ReplicatedLog } from '../../internal/storage/replicated/log.js';

const NEVER = new AbortController().signal;
const LEASE_MS = 60_000;
const SHORT_LEASE_MS = 3000;
/** How long `follow` may take to report a change. */
const FOLLOW_MS = 20_000;

/** What a `ReplicatedLog` must guarantee by itself. */
export const logCases: Record<string, (log: ReplicatedLog) => Promise<void>> = {
  async 'an append is refused once the head has moved, and a repeat of it changes nothing'(log) {
    const head = await startTerm(log, await log.readHead(true));
    const [first, rival] = [entryAfter(head), entryAfter(head)];
    assert.equal(await log.append(head, first), true);
    for (const entry of [first, rival]) assert.equal(await log.append(head, entry), false);
    assertHead(await log.readHead(true), headAfter(head, first));
  },

  async "a new term fences the last one's appends, and any other attempt to follow that one"(log) {
    const old = await startTerm(log, await log.readHead(true));
    const head = await startTerm(log, old);
    assert.equal(await log.append(old, entryAfter(old)), false);
    assert.equal(await log.startTerm(old, { ...head, term: randomUUID() }, LEASE_MS), false);
    assertHead(await log.readHead(true), head);
  },

  async 'a checkpoint that arrives after a later one changes nothing'(log) {
    const head = await append(log, await append(log, await startTerm(log, await log.readHead(true))));
    const write = (number: number, value: string): Promise<void> =>
      log.writeCheckpoint(
        { term: head.term, previous: 0, number, replaces: false, writes: new Map([['k', Buffer.from(value)]]) },
        NEVER,
      );
    await write(2, 'new');
    await write(1, 'old').catch(() => {});
    await log.read(async (stored) => {
      const values: string[] = [];
      for await (const page of stored.rows(new Set()))
        values.push(...page.map(({ value }) => Buffer.from(value).toString()));
      assert.deepEqual([stored.checkpoint, values], [2, ['new']]);
    });
  },

  async 'follow gives each entry with the term in which it was appended, and resumes from any head that it gave'(log) {
    const start = await log.read(async ({ head }) => head);
    const first = await append(log, await startTerm(log, start));
    const second = await append(log, first);
    const third = await append(log, await startTerm(log, second));
    const heads = await headsOfEntries(log, start, third.number);
    assert.deepEqual(heads.map(plain), [first, second, third]);
    assert.deepEqual((await headsOfEntries(log, heads[0] ?? start, third.number)).map(plain), [second, third]);
  },

  async 'after a checkpoint, follow gives the entries that it covers, or reports that they are gone'(log) {
    const start = await log.read(async ({ head }) => head);
    const first = await append(log, await startTerm(log, start));
    await log.writeCheckpoint({ term: first.term, previous: 0, number: 1, replaces: false, writes: new Map() }, NEVER);
    const second = await append(log, first);
    await headsOfEntries(log, start, second.number).then(
      (heads) => assert.deepEqual(heads.map(plain), [first, second]),
      (error: unknown) => assert(hasCode(error, 'out_of_range'), error as Error),
    );
  },

  async 'a lease lasts while it is renewed, and then expires'(log) {
    const { term } = await startTerm(log, await log.readHead(true), SHORT_LEASE_MS);
    for (const end = performance.now() + 1.25 * SHORT_LEASE_MS; performance.now() < end; await delay(100))
      assert.equal(await log.renewTerm(term), true, 'the lease ended although it was renewed');
    const { head, isLeaderAlive } = await log.read(async (stored) => stored);
    assert(isLeaderAlive, 'the lease ended although it was renewed');
    await followUntil(log, head, (update) => !update.isLeaderAlive, 'the end of the lease');
    assert.equal(await log.renewTerm(term), false);
  },
};

async function append(log: ReplicatedLog, head: LogHead): Promise<LogHead> {
  const entry = entryAfter(head);
  assert.equal(await log.append(head, entry), true);
  return headAfter(head, entry);
}

async function followUntil(
  log: ReplicatedLog,
  after: LogHead,
  isLast: (update: LogUpdate) => boolean,
  what: string,
): Promise<void> {
  const following = new AbortController();
  const timer = setTimeout(() => following.abort(), FOLLOW_MS);
  try {
    for await (const update of log.follow(after, following.signal)) if (isLast(update)) return;
  } catch (error) {
    if (!following.signal.aborted) throw error;
  } finally {
    clearTimeout(timer);
    following.abort();
  }
  assert.fail(`follow did not report ${what}`);
}

/** The head that `follow` gives with each entry after `after`, without repeats. */
async function headsOfEntries(log: ReplicatedLog, after: LogHead, lastNumber: number): Promise<LogHead[]> {
  const heads: LogHead[] = [];
  const isLast = ({ head, entry }: LogUpdate): boolean => {
    if (entry && head.number > (heads.at(-1) ?? after).number) heads.push(head);
    return head.number >= lastNumber;
  };
  await followUntil(log, after, isLast, `entry ${lastNumber}`);
  return heads;
}

async function startTerm(log: ReplicatedLog, expected: LogHead, leaseMs = LEASE_MS): Promise<LogHead> {
  const { epoch, number, batchId } = expected;
  const next = { epoch: epoch + 1, term: randomUUID(), leader: randomUUID(), number, batchId };
  assert.equal(await log.startTerm(expected, next, leaseMs), true);
  return next;
}

function entryAfter({ number, batchId }: LogHead): LogEntry {
  return { number: number + 1, batchId: randomUUID(), previousBatchId: batchId, data: Uint8Array.of(1) };
}

function assertHead(actual: LogHead, expected: LogHead): void {
  assert.deepEqual(plain(actual), expected);
}

/** A log may add fields of its own to a head. */
function plain({ epoch, term, leader, number, batchId }: LogHead): LogHead {
  return { epoch, term, leader, number, batchId };
}
