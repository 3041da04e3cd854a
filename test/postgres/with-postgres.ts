// Runs a command with PRAETOR_POSTGRES_URL set to a new PostgreSQL: `with-postgres.js COMMAND ARGUMENT…`.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { ownSubnet } from '../support/loopback.js';
import { Postgres } from '../support/postgres.js';

const [program, ...args] = process.argv.slice(2);
const postgres = await new Postgres(`${ownSubnet()}.1`).create();
const [code] = await once(
  spawn(program, args, { stdio: 'inherit', env: { ...process.env, PRAETOR_POSTGRES_URL: postgres.url() } }),
  'exit',
);
await postgres.stop();
process.exit(code ?? 1);
