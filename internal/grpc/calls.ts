import type { Handler } from '../filters/filter.js';
import type { Origin } from '../filters/request.js';
import { peerOf } from '../lib/net/address.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Registry } from '../resource/registry.js';
import type { ResourceService } from '../resource/service/service.js';

export interface ServiceOptions {
  /** Absent on a client agent. */
  readonly registry: Registry | undefined;
  readonly service: ResourceService;
  readonly chain: Handler;
  readonly node: string;
  readonly log: Logger;
}

export function originOf(call: { getPeer(): string }, node: string): Origin {
  const address = peerOf({ remoteAddress: call.getPeer().replace(/:\d+$/, '') });
  return { node, address, source: address };
}

/** The codec of a method whose handler takes and gives bytes. */
export function unchanged(bytes: Buffer): Buffer {
  return bytes;
}
