import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { must } from '../support/discovery.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const KIOSKS =
  'services { id = "k1" name = "kiosk" } services { id = "k2" name = "kiosk" } check { id = "disk" ttl = "10m" }';

for (const when of ['the start', 'a reload'])
  t.test(`at ${when}, the node's checks reach the catalog before its services`, async (t) => {
    const file = join(scratchDirectory(), 'services.hcl');
    writeFileSync(file, when === 'the start' ? KIOSKS : '');
    const { http, reload } = await serverFor(t, { configPaths: [file] });
    writeFileSync(file, KIOSKS);
    await reload();
    const instances = await waitFor(async () => {
      const { json } = await http.get('/v1/health/service/kiosk');
      return json.length === 2 && json.every(({ Checks }) => Checks.some(({ CheckID }) => CheckID === 'disk')) && json;
    });
    for (const { Service, Checks } of instances)
      t.ok(Checks.find(({ CheckID }) => CheckID === 'disk').CreateIndex <= Service.CreateIndex);
  });

t.test("a sidecar's checks are not sent before the sidecar", async (t) => {
  const { http, logged } = await serverFor(t, { dataDir: scratchDirectory() });
  for (let count = 0; count < 10; count++)
    await must(
      http.put('/v1/agent/service/register', { Name: `web-${count}`, Port: 80, Connect: { SidecarService: {} } }),
    );
  t.strictSame(
    logged.filter(({ message }) => message.includes('refused')),
    [],
  );
});
