import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import type { Logger } from '../../internal/lib/telemetry/logger.js';
import { headAfter } from '../../internal/storage/replicated/head.js';
import type { LogEntry, LogHead, ReplicatedLog } from '../../internal/storage/replicated/log.js';
import { ReplicatedBackend } from '../../internal/storage/replicated/replicated-backend.js';
import { backendSuite, type SuiteCase } from './backend-suite.js';
import type { BackendFactory } from './subject.js';

/** Makes an empty store, and returns a function that connects a new log to it each time that it is called. */
type LogFactory = () => Promise<() => Promise<ReplicatedLog> | ReplicatedLog>;

const SILENT: Logger = { debug() {}, info() {}, warn() {}, error() {}, child: () => SILENT };
const NEVER = new AbortController().signal;

/** The tests that every `ReplicatedLog` must pass: its guards, and then `backendSuite` with several servers on it. */
export function replicatedLogSuite(factory: LogFactory): SuiteCase[] {
  const guards = Object.entries(guardCases).map(([name, body]) => ({
    name,
    run: async () => await body(await (await factory())()),
  }));
  return [...guards, ...backendSuite(backendsOn(factory), { multiServer: true })];
}

const guardCases: Record<string, (log: ReplicatedLog) => Promise<void>> = {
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
    assert.equal(await log.startTerm(old, { ...head, term: randomUUID() }), false);
    assertHead(await log.readHead(true), head);
  },

  async 'a checkpoint that arrives after a later one changes nothing'(log) {
    let head = await startTerm(log, await log.readHead(true));
    while (head.number < 2) {
      const next = entryAfter(head);
      assert.equal(await log.append(head, next), true);
      head = headAfter(head, next);
    }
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
};

async function startTerm(log: ReplicatedLog, expected: LogHead): Promise<LogHead> {
  const { epoch, number, batchId } = expected;
  const next = { epoch: epoch + 1, term: randomUUID(), leader: randomUUID(), number, batchId };
  assert.equal(await log.startTerm(expected, next), true);
  return next;
}

function entryAfter({ number, batchId }: LogHead): LogEntry {
  return { number: number + 1, batchId: randomUUID(), previousBatchId: batchId, data: Uint8Array.of(1) };
}

function assertHead({ epoch, term, leader, number, batchId }: LogHead, expected: LogHead): void {
  assert.deepEqual({ epoch, term, leader, number, batchId }, expected);
}

/** Backends in this process, which call each other directly. They write checkpoints often, so that the cases meet some. */
function backendsOn(factory: LogFactory): BackendFactory {
  return async () => {
    const connect = await factory();
    const backends = new Map<string, ReplicatedBackend>();
    const backendOf = async (id: string): Promise<ReplicatedBackend> =>
      backends.get(id) ?? Promise.reject(new Error('no such server'));
    return async () => {
      const id = randomUUID();
      const backend = new ReplicatedBackend({
        id,
        log: await connect(),
        logger: SILENT,
        holdMs: 10_000,
        electionMs: 1000,
        checkpointIntervalMs: 20,
        peers: {
          forward: async (to, request) => await (await backendOf(to)).receive(request),
          readIndex: async (to) => (await backendOf(to)).readIndex(),
        },
        fail() {},
      });
      backends.set(id, backend);
      return backend;
    };
  };
}
