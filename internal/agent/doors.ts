import { createServer, type RequestListener } from 'node:http';
import { duplexPair } from 'node:stream';
import { serveDns } from '../dns/dns-server.js';
import { Gateway } from '../gateway/gateway.js';
import { serveHttp } from '../gateway/http-server.js';
import { Policy } from '../gateway/policy.js';
import type { Route } from '../gateway/route.js';
import { HttpApi } from '../lib/http-api.js';
import type { Listener } from '../lib/listen.js';
import type { AuditLog } from './access/audit.js';
import type { Host } from './host.js';
import type { Get } from './watches/follow.js';

/** How long requests in hand get to finish when the agent stops. */
export const GRACE_MS = 2000;

export interface Doors {
  readonly addresses: { readonly http: string[]; readonly grpc: string[]; readonly dns: string[] };
  /** Calls the routes from inside the process, so it needs no port. */
  getAs(token: string): Get;
}

/** Opens the ports that clients use. */
export async function openDoors(host: Host, routes: readonly Route[], audit: AuditLog | undefined): Promise<Doors> {
  const { config, log, tokens, defer } = host.ground;
  const { backing, service, schemas } = host.core;
  const policy = new Policy(config.http.policy);
  const defaultToken = (): string => tokens.for('default');
  const gateway = new Gateway({
    ...config.http,
    backing,
    routes,
    policy,
    log,
    datacenter: config.datacenter,
    defaultPolicy: config.acl.defaultPolicy,
    defaultToken,
    authorizerOf: host.authorizerOf,
    observe: audit?.observeHttp,
    entranceOf: ({ socket }) => ({
      node: config.node.name,
      address: socket.remoteAddress?.replace(/^::ffff:/, '') ?? '',
    }),
  });
  const [http, grpc, dns]: [Listener[], Listener[], Listener[]] = [[], [], []];
  defer(() => {
    gateway.drain();
    host.core.drain();
    return Promise.all([...http, ...grpc, ...dns].map((listener) => listener.close(GRACE_MS)));
  });
  for (const address of config.hosts.grpc) {
    // grpc-js takes as long to load as all the rest.
    const { serveGrpc } = await import('../grpc/grpc-server.js');
    grpc.push(
      await serveGrpc(
        {
          service,
          schemas,
          log,
          defaultToken,
          observe: audit?.observeRpc,
          checkWrite: (client) => policy.checkWrite(client),
        },
        address,
        config.ports.grpc,
      ),
    );
  }
  for (const address of config.hosts.dns)
    dns.push(
      await serveDns(
        (packet, transport, from) => host.responder.respond(packet, transport, from),
        address,
        config.ports.dns,
      ),
    );
  for (const address of config.hosts.http)
    http.push(await serveHttp(gateway.handle, config.http, address, config.ports.http));
  const addressesOf = (listeners: readonly Listener[]): string[] => listeners.map(({ address }) => address);
  return {
    addresses: { http: addressesOf(http), grpc: addressesOf(grpc), dns: addressesOf(dns) },
    getAs: innerDoor(gateway.handle),
  };
}

function innerDoor(handle: RequestListener): Doors['getAs'] {
  const server = createServer(handle);
  const createConnection = (): ReturnType<typeof duplexPair>[0] => {
    const [near, far] = duplexPair();
    server.emit('connection', far);
    return near.once('close', () => far.destroy());
  };
  return (token) =>
    new HttpApi({
      url: 'http://agent',
      headers: token ? { 'X-Consul-Token': token } : {},
      options: { createConnection },
    }).get;
}
