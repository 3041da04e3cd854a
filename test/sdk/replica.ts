// A replica of a remote controller that writes without pause. Its arguments are its name and the agents' addresses.
import { Backup } from '../../examples/backups/backups.js';
import { defineController, KvEntry, runControllers } from '../../sdk/index.js';

const [name, ...addresses] = process.argv.slice(2);
let count = 0;
const scribe = defineController({
  name: 'ops/scribe',
  for: Backup,
  timeoutMs: 600_000,
  async reconcile({ client, signal }) {
    while (!signal.aborted) {
      await client.write(KvEntry, { name: `log/${name}/${count++}`, data: {} }).catch(() => {});
      await new Promise((resolve) => setTimeout(resolve, 5));
    }
  },
});
await runControllers({ controllers: [scribe], addresses, leaseMs: 2000 });
