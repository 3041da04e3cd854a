// A replica of a remote controller that writes without pause. Its arguments are its name and the agents' addresses.
import { BackupSchema } from '../../examples/backups/gen/ops/v1/backup_pb.js';
import { defineController, defineType, KvEntry, runControllers } from '../../sdk/index.js';

const [name, ...addresses] = process.argv.slice(2);
let count = 0;
const scribe = defineController({
  name: 'ops/scribe',
  for: defineType({ group: 'ops', version: 'v1', kind: 'Backup', schema: BackupSchema, scope: 'namespace' }),
  timeoutMs: 600_000,
  async reconcile({ client, signal }) {
    while (!signal.aborted) {
      await client.write(KvEntry, { name: `log/${name}/${count++}`, data: {} }).catch(() => {});
      await new Promise((resolve) => setTimeout(resolve, 5));
    }
  },
});
await runControllers({ controllers: [scribe], addresses, leaseMs: 2000 });
