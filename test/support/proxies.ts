// Two services that talk through the built-in proxy.
import { connect, createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import { waitFor } from '../../sdk/testing.js';
import { BINARY, launch } from './binary.js';
import { listening, must } from './discovery.js';
import { freePort } from './loopback.js';

export const say = (port, words = 'hi') =>
  text(connect({ host: '127.0.0.1', port, allowHalfOpen: true }).end(words)).catch(() => '');

/** `root` and `make` act as a manager of ACLs, through the agent at `url`. */
export function proxiesFor(t, { root, make, url }) {
  /** It answers only once the caller has finished sending, which needs half-open connections all the way. */
  const application = (name) =>
    listening(
      t,
      createServer({ allowHalfOpen: true }, (socket) => {
        let heard = '';
        socket.on('data', (bytes) => (heard += bytes)).on('end', () => socket.end(`${name}:${heard}`));
      }),
    );

  async function startProxy(service, args) {
    const { SecretID } = await make('acl/token', { ServiceIdentities: [{ ServiceName: service }] });
    const run = launch(process.execPath, [BINARY, 'connect', 'proxy', '-http-addr', url, '-token', SecretID, ...args]);
    t.teardown(() => run.stop());
    await waitFor(() => run.stdout.includes('is ready'), 30_000);
    return run;
  }

  async function sidecar(Name, Upstreams = []) {
    const Port = await freePort();
    const SidecarService = {
      Port,
      Address: '127.0.0.1',
      Proxy: { Upstreams },
      Check: { TTL: '1h', Status: 'passing' },
    };
    await must(
      root.put('/v1/agent/service/register', { Name, Port: await application(Name), Connect: { SidecarService } }),
    );
    return Object.assign(await startProxy(Name, ['-sidecar-for', Name]), { port: Port });
  }
  return { application, startProxy, sidecar };
}
