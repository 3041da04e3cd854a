import { guardedServer } from './acl.js';
import { must, register } from './discovery.js';
import { serverFor } from './server.js';

/** A server with a gRPC port, and short ways to fill its mesh. */
export async function meshFor(t, { isGuarded = false, config = '' } = {}) {
  const server = await (isGuarded ? guardedServer : serverFor)(t, { ports: { grpc: 0 }, config });
  return { ...server, address: server.addresses.grpc[0], ...filling(server.root ?? server.http) };
}

export function filling(http) {
  const local = (body) => must(http.put('/v1/agent/service/register', body));
  return {
    local,
    entry: (Kind, Name, more = {}) => must(http.put('/v1/config', { Kind, Name, ...more })),
    /** Its ID is NAME-proxy. */
    sidecar: (name, settings = {}, more = {}) =>
      local({
        Kind: 'connect-proxy',
        Name: `${name}-proxy`,
        Port: 21_000,
        Proxy: { DestinationServiceName: name, LocalServicePort: 8080, ...settings },
        ...more,
      }),
    /** An instance that speaks the mesh's protocol itself, on a node of its own. */
    native: (name, Port, Status = 'passing', more = {}) =>
      register(http, `${name}-${Port}`, {
        Address: '127.0.0.1',
        Service: { Service: name, Port, Connect: { Native: true }, ...more },
        Check: { CheckID: 'up', Name: 'up', ServiceID: name, Status },
      }),
  };
}

export const upstreams = (...names) =>
  names.map((DestinationName, position) => ({ DestinationName, LocalBindPort: 9000 + position }));
