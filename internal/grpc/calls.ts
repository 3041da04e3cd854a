import type { ErrorCode } from '../lib/errors.js';
import { peerOf } from '../lib/net/address.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Traffic } from '../limits/traffic.js';
import type { ResourceService } from '../resource/service/service.js';

export interface ServiceOptions {
  readonly service: ResourceService;
  readonly log: Logger;
  readonly traffic: Traffic;
  /** Throws if a client at this address may not write. */
  checkWrite(client: { readonly remoteAddress: string }): void;
  /** For a call that has none. */
  defaultToken(): string;
  /** Told of each call as it starts. It returns what is to be told of its end. */
  readonly observe?: ((rpc: ObservedRpc) => RpcEnded) | undefined;
}

export interface ObservedRpc {
  readonly method: string;
  readonly subjects: readonly string[];
  readonly token: string;
  readonly address: string;
}

export type RpcEnded = (failure: ErrorCode | undefined) => void;

/** The caller's IP address. */
export function addressOf(call: { getPeer(): string }): string {
  return peerOf({ remoteAddress: call.getPeer().replace(/:\d+$/, '') });
}

/** The codec of a method whose handler takes and gives bytes. */
export function unchanged(bytes: Buffer): Buffer {
  return bytes;
}
