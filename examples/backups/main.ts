import { startServer } from 'praetor';
import { backups } from './backups.js';

const server = await startServer({ modules: [backups], configPaths: process.argv.slice(2) });
console.log(`Serving http://${server.addresses.http[0]}/api/ops/v1/backup`);
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => server.stop());
