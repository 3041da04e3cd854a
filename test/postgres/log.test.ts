import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { PostgresLog } from '../../internal/postgres/postgres-log.js';
import { replicatedLogSuite, waitFor } from '../../sdk/testing.js';
import { PASSWORD, PG_PORT, postgresFor, unprivileged } from '../support/postgres.js';
import { programFor } from '../support/programs.js';

const postgres = await postgresFor(t);
writeFileSync(join(postgres.directory, 'users.txt'), `"app" "${PASSWORD}"\n`);
const settings = `[databases]
app = host=${postgres.host} port=${PG_PORT}
[pgbouncer]
listen_addr = ${postgres.host}
listen_port = ${PG_PORT + 1}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users.txt
pool_mode = transaction
max_client_conn = 1000
`;
writeFileSync(join(postgres.directory, 'pgbouncer.ini'), settings);
const bouncer = programFor(t, [...unprivileged(), 'pgbouncer', 'pgbouncer.ini'], { cwd: postgres.directory });
await waitFor(() => bouncer.stderr.includes('process up'));

let schemas = 0;
for (const [way, port] of Object.entries({ directly: PG_PORT, 'through PgBouncer in transaction mode': PG_PORT + 1 })) {
  t.test(`the suite of a replicated log, ${way}`, async (t) => {
    const logs = [];
    const factory = async () => {
      const schema = `suite_${++schemas}`;
      return () =>
        logs[
          logs.push(new PostgresLog({ url: () => postgres.url(`${postgres.host}:${port}`), schema, historyMs: 100 })) -
            1
        ];
    };
    for (const { name, run } of replicatedLogSuite(factory)) {
      await t.resolves(run(), name);
      for (const log of logs.splice(0)) log.close();
    }
    t.notMatch(bouncer.stderr, 'when not linked', 'no session is left listening in the pooler');
  });
}

t.test('servers that start together make the tables once', async (t) => {
  const logs = Array.from(
    { length: 8 },
    () => new PostgresLog({ url: () => postgres.url(), schema: 'together', historyMs: 0 }),
  );
  t.teardown(() => logs.map((log) => log.close()));
  t.same(await Promise.all(logs.map(async (log) => (await log.readHead()).epoch)), Array(8).fill(0));
});
