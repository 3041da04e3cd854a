// Runs the bundle for a moment, on loopback, and keeps the code that V8 has compiled for it by then.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { compiledCodeOf, loadBundle } from '../dist/internal/cli/bundle.js';

const [, , purpose] = process.argv;
for (const name of Object.keys(process.env)) if (name.startsWith('CONSUL_')) delete process.env[name];
const { main, script } = loadBundle(purpose);

const server = createServer((_, response) => response.end('[{"Key":"a"}]')).listen(0, '127.0.0.1');
await once(server, 'listening');
const { port } = server.address();

if (purpose === 'agent') {
  await once(server.close(), 'close');
  const freePorts = ['grpc', 'dns', 'serf-lan', 'serf-wan', 'server'].map((name) => `-${name}-port=0`);
  main(['agent', '-dev', `-http-port=${port}`, ...freePorts]).then(process.exit);
  const serves = () => fetch(`http://127.0.0.1:${port}/v1/kv/a`, { method: 'PUT' }).catch(() => undefined);
  while (!(await serves())?.ok) await new Promise((resolve) => setTimeout(resolve, 50));
} else await main(['kv', 'get', `-http-addr=127.0.0.1:${port}`, 'a']);

writeFileSync(compiledCodeOf(purpose), script.createCachedData());
process.exit(0);
