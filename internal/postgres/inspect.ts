import type { LogInspection } from '../../sdk/log.js';
import type { Database } from './database.js';

interface Facts {
  readonly bytes: number;
  readonly fsync: boolean;
  readonly fullPageWrites: boolean;
  readonly autovacuum: boolean;
  readonly isAsynchronous: boolean;
}

export async function inspect(database: Database, schema: string): Promise<LogInspection> {
  const [facts] = await database.query<Facts>(
    `SELECT current_setting('fsync')::boolean AS fsync, current_setting('full_page_writes')::boolean AS "fullPageWrites",
       current_setting('autovacuum')::boolean AS autovacuum,
       current_setting('synchronous_standby_names') = '' AND EXISTS (SELECT FROM pg_stat_replication) AS "isAsynchronous",
       (SELECT sum(pg_total_relation_size(pg_class.oid))::float8 FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
        WHERE nspname = $1 AND relname IN ('log', 'rows', 'head')) AS bytes`,
    [schema],
  );
  const found = (
    holds: boolean | undefined,
    severity: 'warning' | 'notice',
    subject: string,
    summary: string,
    advice: string,
  ): LogInspection['findings'] => (holds ? [{ severity, subject, summary, advice }] : []);
  return {
    bytes: facts?.bytes ?? 0,
    findings: [
      ...found(!facts?.fsync, 'warning', 'fsync', 'PostgreSQL has fsync = off, so writes are refused', 'Turn it on'),
      ...found(
        !facts?.fullPageWrites,
        'notice',
        'full_page_writes',
        'PostgreSQL has full_page_writes = off, so a power cut can damage its data',
        'Turn it on, unless its storage never tears a page',
      ),
      ...found(
        !facts?.autovacuum,
        'warning',
        'autovacuum',
        "PostgreSQL has autovacuum = off, so Praetor's rows take ever more space",
        'Turn it on',
      ),
      ...found(
        facts?.isAsynchronous,
        'notice',
        'standbys',
        "PostgreSQL's standbys are asynchronous, so a failover to one can lose acknowledged writes",
        'Set synchronous_standby_names, if a standby may be promoted',
      ),
      ...found(
        database.link?.isVerified === false,
        'notice',
        'TLS',
        'the connection to PostgreSQL does not verify the server, and carries all secrets',
        'Add sslmode=verify-full to the URL, with sslrootcert if the CA is private',
      ),
    ],
  };
}
