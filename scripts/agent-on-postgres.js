#!/usr/bin/env node
// Stands in for the executable in a suite that starts single servers, and starts each on PostgreSQL instead. The URL is in
// PRAETOR_POSTGRES_URL. Each configuration directory gets a schema of its own.
import { createHash } from 'node:crypto';
import { join } from 'node:path';

const [node, script, ...args] = process.argv;
if (args[0] === 'agent') {
  const directory = args[args.indexOf('-config-dir') + 1];
  const schema = `s${createHash('sha256').update(directory).digest('hex').slice(0, 16)}`;
  const role = args.includes('-dev') ? ['-server', '-data-dir', join(directory, '..', 'data')] : [];
  const kept = args.filter((arg) => arg !== '-dev' && arg !== '-bootstrap');
  process.argv = [node, script, ...kept, ...role, '-hcl', `storage { postgres { schema = "${schema}" } }`];
}
await import('../dist/cmd/praetor.js');
