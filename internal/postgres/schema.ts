// The tables of one cluster. This is a stored format: see docs/postgresql.md before changing it.
import pg from 'pg';
import { PraetorError } from '../../sdk/log.js';
import type { Query } from './database.js';

const SETUP_MS = 15_000;
/** The SQLSTATE with which `begin_write` refuses. */
export const NOT_DURABLE = 'PR001';

/** Each takes the schema's quoted name, and leads to the next version. A released one is never changed. */
const MIGRATIONS = [
  (s: string): string => `
    CREATE TABLE ${s}.version (number integer NOT NULL);
    CREATE TABLE ${s}.head (epoch bigint NOT NULL, term text NOT NULL, leader text NOT NULL, number bigint NOT NULL, batch_id text NOT NULL);
    CREATE TABLE ${s}.lease (term text NOT NULL, length interval NOT NULL, until timestamptz NOT NULL);
    CREATE TABLE ${s}.checkpoint (number bigint NOT NULL, written_at timestamptz NOT NULL);
    INSERT INTO ${s}.version VALUES (0);
    INSERT INTO ${s}.head VALUES (0, '', '', 0, '');
    INSERT INTO ${s}.lease VALUES ('', '0', 'epoch');
    INSERT INTO ${s}.checkpoint VALUES (0, now());
    CREATE TABLE ${s}.log (
      number bigint PRIMARY KEY, epoch bigint NOT NULL, term text NOT NULL, leader text NOT NULL, batch_id text NOT NULL,
      previous_batch_id text NOT NULL, appended_at timestamptz NOT NULL DEFAULT now(), data bytea NOT NULL);
    -- Uncompressed, so that a part of a large entry is read without the rest.
    ALTER TABLE ${s}.log ALTER data SET STORAGE EXTERNAL;
    -- A key can be longer than an index allows.
    CREATE TABLE ${s}.rows (digest bytea PRIMARY KEY, key bytea NOT NULL, value bytea NOT NULL)
      WITH (autovacuum_vacuum_scale_factor = 0.05, toast.autovacuum_vacuum_scale_factor = 0.05);
    CREATE TABLE ${s}.servers (id text PRIMARY KEY, address text NOT NULL, seen_at timestamptz NOT NULL);
    -- A table without a primary key could not be updated in a database that publishes all its tables.
    ${['version', 'head', 'lease', 'checkpoint'].map((table) => `ALTER TABLE ${s}.${table} ADD single boolean PRIMARY KEY DEFAULT true CHECK (single);`).join('\n')}
    -- The join also makes it read-only.
    CREATE VIEW ${s}.resources AS
      SELECT part[1] AS type, part[3] AS namespace, part[4] AS name, value, checkpoint.written_at AS as_of
      FROM ${s}.rows, regexp_match(convert_from(key, 'UTF8'), '^r ([^ ]*) ([^ ]*) ([^ ]*) (.*)$') AS part, ${s}.checkpoint
      WHERE part IS NOT NULL;
    -- Its settings last to the end of the transaction, so they need no session.
    CREATE FUNCTION ${s}.begin_write(is_durable boolean) RETURNS boolean LANGUAGE plpgsql AS $$
    BEGIN
      IF current_setting('fsync') <> 'on' THEN
        RAISE 'fsync is off, so a commit would not be durable: turn it on' USING ERRCODE = '${NOT_DURABLE}';
      END IF;
      IF NOT is_durable THEN PERFORM set_config('synchronous_commit', 'off', true);
      ELSIF current_setting('synchronous_commit') <> 'remote_apply' THEN PERFORM set_config('synchronous_commit', 'on', true);
      END IF;
      -- Otherwise a connection would be left waiting for each attempt that was given up.
      PERFORM set_config('lock_timeout', '2s', true);
      RETURN true;
    END $$;`,
];

export const VERSION = MIGRATIONS.length;

/** Creates or upgrades the tables. Servers that start together take turns. */
export async function migrate(query: Query, name: string): Promise<void> {
  const s = pg.escapeIdentifier(name);
  await query(`BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = ${SETUP_MS}`);
  await query('SELECT pg_advisory_xact_lock(hashtext($1))', [`praetor ${name}`], SETUP_MS);
  const [found] = await query<{ tables: string[] }>(
    'SELECT ARRAY(SELECT relname::text FROM pg_class WHERE relnamespace = n.oid) AS tables FROM pg_namespace n WHERE nspname = $1',
    [name],
  );
  // "IF NOT EXISTS" would need the right to create one even if it exists.
  if (!found) await query(`CREATE SCHEMA ${s}`);
  const [stored] = found?.tables.includes('version')
    ? await query<{ number: number }>(`SELECT number FROM ${s}.version`)
    : [{ number: 0 }];
  if (!stored) throw new Error(`the table ${name}.version is empty, as during a restore`);
  checkVersion(Math.max(stored.number, VERSION), name);
  for (const migration of MIGRATIONS.slice(stored.number)) await query(migration(s), [], SETUP_MS);
  if (stored.number < VERSION) await query(`UPDATE ${s}.version SET number = ${VERSION}`);
  await query('COMMIT');
}

export function checkVersion(stored: number, name: string): void {
  if (stored > VERSION)
    throw new PraetorError(
      'failed_precondition',
      `a newer Praetor has upgraded the schema ${name} in PostgreSQL (version ${stored}, and this one reads up to ${VERSION}): upgrade Praetor`,
    );
}
