import type { Gateway } from '../gateway/gateway.js';
import { serveHttp } from '../gateway/http-server.js';
import type { Listener } from '../lib/listen.js';
import type { Logger } from '../lib/logger.js';
import type { Platform } from '../resource/platform.js';
import type { ResourceService } from '../resource/service/service.js';
import type { Config } from './config/config.js';

/** How long requests in hand get to finish when the server stops. */
const GRACE_MS = 2000;

export interface Behind {
  readonly platform: Platform;
  readonly service: ResourceService;
  readonly gateway: Gateway;
  readonly log: Logger;
}

/** Opens the ports that clients use, and resolves to their addresses. */
export async function openDoors(
  config: Config,
  { platform, service, gateway, log }: Behind,
  defer: (cleanup: () => unknown) => void,
): Promise<{ http: string[]; grpc: string[] }> {
  const [http, grpc]: [Listener[], Listener[]] = [[], []];
  defer(() => {
    gateway.drain();
    platform.storage.store.endWatches('the server is stopping');
    return Promise.all([...http, ...grpc].map((listener) => listener.close(GRACE_MS)));
  });
  for (const host of config.hosts.grpc) {
    // grpc-js takes as long to load as all the rest.
    const { serveGrpc } = await import('../grpc/grpc-server.js');
    const checkWrite = gateway.policy.checkWrite.bind(gateway.policy);
    grpc.push(await serveGrpc({ service, registry: platform.registry, log, checkWrite }, host, config.ports.grpc));
  }
  for (const host of config.hosts.http)
    http.push(await serveHttp(gateway.handle, config.http, host, config.ports.http));
  return { http: http.map(({ address }) => address), grpc: grpc.map(({ address }) => address) };
}
