// A `ReplicatedLog` in PostgreSQL. Each write is one transaction that checks its own condition, so it may arrive at any time.
import { createHash } from 'node:crypto';
import pg from 'pg';
import {
  type LogCheckpoint,
  type LogEntry,
  type LogHead,
  type LogInspection,
  type LogServer,
  type LogUpdate,
  PraetorError,
  type ReplicatedLog,
  type Row,
  type StoredLog,
} from '../../sdk/log.js';
import { Database, type Query, reasonOf, stateOf } from './database.js';
import { inspect } from './inspect.js';
import { checkVersion, migrate, NOT_DURABLE, VERSION } from './schema.js';

/** An answer holds about this many bytes. A larger entry is read in parts. */
const PAGE_BYTES = 4 * 2 ** 20;
/** A follower's poll has a short timeout, so that it soon leaves a silent host. Its answer must fit that on a slow link. */
const POLL_BYTES = 256 * 2 ** 10;
const PAGE_ROWS = 2000;
/** A statement that moves much data gets this long. */
const BULK_MS = 30_000;
const POLL_MS = 200;
const [DISK_FULL, READ_ONLY] = ['53100', '25006'];

export interface PostgresOptions {
  /** It is called for each new attempt to connect. */
  url(): Promise<string> | string;
  readonly schema: string;
  /** How long an entry is kept after it was appended, even if a checkpoint covers it. */
  readonly historyMs: number;
}

type HeadRow = LogHead & {
  readonly isLeaderAlive: boolean;
  readonly checkpoint: number;
  readonly version: number;
  readonly isStandby: boolean;
};
type Settings = { readonly isReadOnly: boolean; readonly fsync: string; readonly standbys: string };
type EntryRow = LogHead & { readonly previousBatchId: string; readonly size: number; readonly data: Buffer | null };

export class PostgresLog implements ReplicatedLog {
  readonly name = 'PostgreSQL';
  readonly #database: Database;
  /** The schema's name, quoted. */
  readonly #s: string;
  readonly #wakers = new Set<() => void>();
  #ownTerm: string | undefined;
  #hasConnected = false;
  #trimming: NodeJS.Timeout | undefined;

  constructor(private readonly options: PostgresOptions) {
    this.#s = pg.escapeIdentifier(options.schema);
    this.#database = new Database({
      url: options.url,
      channel: options.schema,
      prepare: (query) => this.#prepare(query),
      // The leader applies its own entries as they are acknowledged.
      notified: (term) => term === this.#ownTerm || this.expect(),
    });
  }

  async append(expected: LogHead, { number, batchId, previousBatchId, data }: LogEntry): Promise<boolean> {
    const text = `
      WITH moved AS (UPDATE ${this.#s}.head SET number = $5, batch_id = $6 WHERE ${this.#guard()} RETURNING *),
      added AS (
        INSERT INTO ${this.#s}.log (number, epoch, term, leader, batch_id, previous_batch_id, data)
        SELECT number, epoch, term, leader, batch_id, $7, $8 FROM moved)
      SELECT pg_notify($9, term) FROM moved`;
    const values = [...guardOf(expected), number, batchId, previousBatchId, bufferOf(data), this.options.schema];
    try {
      return (
        (await this.#database.query(text, values, data.length > PAGE_BYTES ? BULK_MS + data.length / 5000 : undefined))
          .length > 0
      );
    } catch (cause) {
      const isRefusal = [DISK_FULL, NOT_DURABLE].includes(stateOf(cause) ?? '');
      // Any other `PraetorError` would be taken for a promise that this append will never take effect.
      throw isRefusal
        ? new PraetorError('unavailable', reasonOf(cause), { cause })
        : new Error(reasonOf(cause), { cause });
    }
  }

  async readHead(): Promise<LogHead> {
    return plain(await this.#head(this.#database.query));
  }

  read<T>(use: (stored: StoredLog) => Promise<T>): Promise<T> {
    return this.#database.session(async (query) => {
      // The timeout keeps a server that hangs from holding back the removal of dead rows for ever.
      await query(
        `BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL idle_in_transaction_session_timeout = '5min'; SET LOCAL statement_timeout = 0`,
      );
      const head = await this.#head(query);
      const result = await use({
        head: plain(head),
        isLeaderAlive: head.isLeaderAlive,
        checkpoint: head.checkpoint,
        entries: () => this.#entries(query, head),
        rows: () => this.#rows(query),
      });
      await query('COMMIT');
      return result;
    });
  }

  async *follow(after: LogHead, signal: AbortSignal): AsyncGenerator<LogUpdate> {
    const { query } = this.#database;
    let [isDue, resume] = [false, (): void => {}];
    const wake = (): void => {
      isDue = true;
      resume();
    };
    const timer = setInterval(wake, POLL_MS);
    this.#wakers.add(wake);
    signal.addEventListener('abort', wake);
    try {
      for (let [last, wasAlive]: [LogHead, boolean | undefined] = [after, undefined]; !signal.aborted; ) {
        isDue = false;
        const { head, entries } = await this.#changes(query, last.number, POLL_BYTES);
        if (
          head.number < last.number ||
          head.epoch < last.epoch ||
          (head.number > last.number && entries[0]?.number !== last.number + 1)
        )
          throw new PraetorError('out_of_range', `batch ${last.number + 1} is not in the log`);
        for (const row of entries) {
          [last, wasAlive] = [plain(row), head.isLeaderAlive || row.term !== head.term];
          const entry = row.data ? entryOf(row, row.data) : () => this.#largeEntry(query, row);
          yield { head: last, entry, isLeaderAlive: wasAlive };
        }
        if (last.number < head.number) continue;
        if (head.term !== last.term || head.batchId !== last.batchId || head.isLeaderAlive !== wasAlive) {
          [last, wasAlive] = [plain(head), head.isLeaderAlive];
          yield { head: last, isLeaderAlive: wasAlive };
        }
        if (!isDue)
          await new Promise<void>((resolve) => {
            resume = resolve;
          });
      }
    } finally {
      clearInterval(timer);
      this.#wakers.delete(wake);
      signal.removeEventListener('abort', wake);
    }
  }

  expect(): void {
    for (const wake of this.#wakers) wake();
  }

  async writeCheckpoint(
    { term, previous, number, replaces, writes }: LogCheckpoint,
    signal: AbortSignal,
  ): Promise<void> {
    const s = this.#s;
    await this.#database.session(async (query) => {
      await query(
        `BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '10s'; SET LOCAL statement_timeout = 0`,
      );
      // After a restore of the database, the same numbers may belong to other entries. The term tells them apart.
      const moved = await query(
        `UPDATE ${s}.checkpoint SET number = $1, written_at = now()
         WHERE (SELECT ${s}.begin_write(true)) AND number = $2 AND EXISTS (SELECT FROM ${s}.head WHERE term = $3 AND number >= $1) RETURNING 1`,
        [number, previous, term],
      );
      if (moved.length === 0) return await query('ROLLBACK');
      if (replaces) await query(`DELETE FROM ${s}.rows`, [], 10 * BULK_MS);
      for (const { digests, keys, values } of pagesOf(writes)) {
        signal.throwIfAborted();
        await query(
          `WITH given AS (SELECT * FROM unnest($1::bytea[], $2::bytea[], $3::bytea[]) AS each (digest, key, value)),
           removed AS (DELETE FROM ${s}.rows WHERE digest = ANY (ARRAY(SELECT digest FROM given WHERE value IS NULL)))
           INSERT INTO ${s}.rows SELECT * FROM given WHERE value IS NOT NULL ON CONFLICT (digest) DO UPDATE SET value = excluded.value`,
          [digests, keys, values],
          BULK_MS,
        );
      }
      return await query('COMMIT', [], BULK_MS);
    });
    // The entries that are too young now are trimmed later, even if no write causes another checkpoint.
    clearTimeout(this.#trimming);
    this.#trimming = setTimeout(() => this.#trim(signal).catch(() => {}), this.options.historyMs).unref();
    await this.#trim(signal);
  }

  async startTerm(expected: LogHead, { epoch, term, leader }: LogHead, leaseMs: number): Promise<boolean> {
    this.#ownTerm = term;
    const text = `
      WITH moved AS (UPDATE ${this.#s}.head SET epoch = $5, term = $6, leader = $7 WHERE ${this.#guard()} RETURNING term),
      leased AS (UPDATE ${this.#s}.lease SET term = moved.term, length = $8::interval, until = clock_timestamp() + $8::interval FROM moved)
      SELECT pg_notify($9, '') FROM moved`;
    const moved = await this.#database.query(text, [
      ...guardOf(expected),
      epoch,
      term,
      leader,
      `${Math.ceil(leaseMs)} ms`,
      this.options.schema,
    ]);
    this.expect();
    return moved.length > 0;
  }

  async renewTerm(term: string): Promise<boolean> {
    const text = `UPDATE ${this.#s}.lease SET until = clock_timestamp() + length WHERE (SELECT ${this.#s}.begin_write(false)) AND term = $1 AND until > clock_timestamp() RETURNING 1`;
    return (await this.#database.query(text, [term])).length > 0;
  }

  async endTerm(term: string): Promise<void> {
    const text = `UPDATE ${this.#s}.lease SET until = 'epoch' WHERE (SELECT ${this.#s}.begin_write(false)) AND term = $1 RETURNING pg_notify($2, '')`;
    await this.#database.query(text, [term, this.options.schema]);
  }

  listServers({ id, address }: LogServer): Promise<LogServer[]> {
    const servers = `${this.#s}.servers`;
    return this.#database.query(
      `WITH own AS (
         INSERT INTO ${servers} SELECT $1, $2, now() WHERE ${this.#s}.begin_write(false)
         ON CONFLICT (id) DO UPDATE SET address = excluded.address, seen_at = excluded.seen_at),
       gone AS (DELETE FROM ${servers} WHERE id <> $1 AND seen_at < now() - interval '1 hour')
       SELECT id, address FROM ${servers} WHERE seen_at > now() - interval '10 seconds'`,
      [id, address],
    );
  }

  inspect(): Promise<LogInspection> {
    return inspect(this.#database, this.options.schema);
  }

  close(): void {
    clearTimeout(this.#trimming);
    this.#database.close();
  }

  /** Tables are made only at the start. Later, missing ones mean that a restore is running, and must not be made empty. */
  async #prepare(query: Query): Promise<void> {
    const [{ isReadOnly = true, fsync = '', standbys = '' } = {}] = await query<Settings>(
      `SELECT current_setting('transaction_read_only')::boolean AS "isReadOnly", current_setting('fsync') AS fsync,
         current_setting('synchronous_standby_names') AS standbys`,
    );
    // The server sends the error, so that it names the host like any other.
    if (isReadOnly)
      await query(`DO $$ BEGIN RAISE 'it is a standby, or is read-only' USING ERRCODE = '${READ_ONLY}'; END $$`);
    if (!this.#hasConnected && fsync !== 'on')
      throw new PraetorError(
        'failed_precondition',
        'PostgreSQL has fsync = off, so an acknowledged write could be lost: turn it on',
      );
    if (!this.#hasConnected) await migrate(query, this.options.schema);
    // After a restart, the primary shows commits that its synchronous standby may lack. This waits until that has them.
    // It also fails on a former primary that has been left without its standby.
    if (fsync === 'on')
      await query(`UPDATE ${this.#s}.version SET number = number WHERE (SELECT ${this.#s}.begin_write(true))`).catch(
        (cause: unknown) => {
          throw standbys
            ? new Error(`${reasonOf(cause)}; commits may be waiting for a synchronous standby`, { cause })
            : cause;
        },
      );
    this.#hasConnected = true;
  }

  /** The condition of a change to the head. Its values are those of `guardOf`. */
  #guard(): string {
    return `(SELECT ${this.#s}.begin_write(true) AND number = ${VERSION} FROM ${this.#s}.version) AND epoch = $1 AND term = $2 AND number = $3 AND batch_id = $4`;
  }

  async #head(query: Query): Promise<HeadRow> {
    return this.#checked((await query<HeadRow>(this.#headText()))[0]);
  }

  #headText(): string {
    const s = this.#s;
    return `
      SELECT epoch::float8, head.term, leader, head.number::float8, batch_id AS "batchId", checkpoint.number::float8 AS checkpoint,
        lease.term = head.term AND until > clock_timestamp() AS "isLeaderAlive", version.number AS version, pg_is_in_recovery() AS "isStandby"
      FROM ${s}.head, ${s}.lease, ${s}.checkpoint, ${s}.version`;
  }

  #checked(head: HeadRow | undefined): HeadRow {
    if (!head)
      throw new Error(`the tables of the schema ${this.options.schema} in PostgreSQL are empty, as during a restore`);
    checkVersion(head.version, this.options.schema);
    if (!head.isStandby) return head;
    this.#database.disconnect();
    throw new Error('PostgreSQL has become a standby');
  }

  /** The head and a page of the entries after a number, in one statement and so from one snapshot. */
  async #changes(
    query: Query,
    after: number,
    bytes: number,
    timeoutMs?: number,
  ): Promise<{ head: HeadRow; entries: EntryRow[] }> {
    const rows = await query<EntryRow & { head: HeadRow }>(
      `SELECT to_json(head) AS head, page.* FROM (${this.#headText()}) head LEFT JOIN (
         SELECT number::float8, epoch::float8, term, leader, batch_id AS "batchId", previous_batch_id AS "previousBatchId", size,
           CASE WHEN size <= ${bytes} THEN data END AS data
         FROM (SELECT *, length(data) AS size, sum(length(data)) OVER (ORDER BY number) AS total
           FROM ${this.#s}.log WHERE number > $1 AND number <= $1 + ${PAGE_ROWS}) numbered
         WHERE total - size < ${bytes}) page ON true ORDER BY page.number`,
      [after],
      timeoutMs,
    );
    return { head: this.#checked(rows[0]?.head), entries: rows.filter(({ number }) => number !== null) };
  }

  async *#entries(query: Query, { checkpoint, number: last }: HeadRow): AsyncGenerator<LogEntry> {
    for (let after = checkpoint; after < last; ) {
      const { entries } = await this.#changes(query, after, PAGE_BYTES, BULK_MS);
      for (const row of entries) yield row.data ? entryOf(row, row.data) : await this.#largeEntry(query, row);
      after = entries.at(-1)?.number ?? last;
    }
  }

  async #largeEntry(query: Query, row: EntryRow): Promise<LogEntry> {
    const data = Buffer.allocUnsafe(row.size);
    for (let offset = 0; offset < row.size; offset += PAGE_BYTES) {
      const text = `SELECT substring(data FROM $3::int FOR ${PAGE_BYTES}) AS part FROM ${this.#s}.log WHERE number = $1 AND batch_id = $2`;
      const [found] = await query<{ part: Buffer }>(text, [row.number, row.batchId, offset + 1], BULK_MS);
      if (!found) throw new PraetorError('out_of_range', `batch ${row.number} is no longer in the log`);
      found.part.copy(data, offset);
    }
    return entryOf(row, data);
  }

  async *#rows(query: Query): AsyncGenerator<Row[]> {
    await query(`DECLARE all_rows NO SCROLL CURSOR FOR SELECT key, value FROM ${this.#s}.rows`);
    for (let count = 100; ; ) {
      const page = await query<{ key: Buffer; value: Buffer }>(`FETCH ${count} FROM all_rows`, [], BULK_MS);
      yield page.map(({ key, value }) => ({ key: key.toString(), value }));
      if (page.length < count) return void (await query('CLOSE all_rows'));
      const bytes = page.reduce((sum, { value }) => sum + value.length, 1);
      count = Math.max(1, Math.min(PAGE_ROWS, Math.floor((count * PAGE_BYTES) / bytes)));
    }
  }

  /** Autovacuum may be off, or too slow for a table that is replaced every minute. So the space is freed here. */
  async #trim(signal: AbortSignal): Promise<void> {
    const [s, { query }] = [this.#s, this.#database];
    const text = `
      WITH gone AS (
        DELETE FROM ${s}.log WHERE (SELECT ${s}.begin_write(false)) AND appended_at < now() - $1::interval
        AND number <= least((SELECT number FROM ${s}.checkpoint), (SELECT min(number) - 1 + ${PAGE_ROWS} FROM ${s}.log)) RETURNING 1)
      SELECT count(*)::int AS count FROM gone`;
    let total = 0;
    for (let count = PAGE_ROWS; count === PAGE_ROWS && !signal.aborted; total += count)
      count =
        (await query<{ count: number }>(text, [`${Math.ceil(this.options.historyMs)} ms`], BULK_MS))[0]?.count ?? 0;
    if (total > 0) await query(`VACUUM (SKIP_LOCKED, TRUNCATE false) ${s}.log, ${s}.head`, [], 10 * BULK_MS);
  }
}

function guardOf({ epoch, term, number, batchId }: LogHead): unknown[] {
  return [epoch, term, number, batchId];
}

function plain({ epoch, term, leader, number, batchId }: LogHead): LogHead {
  return { epoch, term, leader, number, batchId };
}

function entryOf({ number, batchId, previousBatchId }: EntryRow, data: Uint8Array): LogEntry {
  return { number, batchId, previousBatchId, data };
}

function bufferOf({ buffer, byteOffset, length }: Uint8Array): Buffer {
  return Buffer.from(buffer, byteOffset, length);
}

function* pagesOf(
  writes: LogCheckpoint['writes'],
): Generator<Record<'digests' | 'keys' | 'values', (Buffer | null)[]>> {
  const empty = (): Record<'digests' | 'keys' | 'values', (Buffer | null)[]> => ({ digests: [], keys: [], values: [] });
  let [page, bytes] = [empty(), 0];
  for (const [key, value] of writes) {
    page.digests.push(createHash('sha256').update(key).digest());
    page.keys.push(Buffer.from(key));
    page.values.push(value ? bufferOf(value) : null);
    bytes += key.length + (value?.length ?? 0);
    if (page.keys.length < PAGE_ROWS && bytes < PAGE_BYTES) continue;
    yield page;
    [page, bytes] = [empty(), 0];
  }
  if (page.keys.length > 0) yield page;
}
