import type { Handler } from '../filters/filter.js';
import type { Origin } from '../filters/request.js';
import type { ServerCall } from '../lib/grpc/server-call.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Registry } from '../resource/registry.js';
import type { RpcRelay } from '../resource/service/encoding.js';
import type { ResourceService } from '../resource/service/service.js';

export interface ServiceOptions {
  /** Absent on a client agent. */
  readonly registry: Registry | undefined;
  readonly service: ResourceService;
  /** On a client agent, it takes the place of `service`. */
  readonly rpcRelay: RpcRelay | undefined;
  readonly chain: Handler;
  readonly node: string;
  readonly log: Logger;
}

export function originOf({ peer }: ServerCall, node: string): Origin {
  return { node, address: peer, source: peer };
}
