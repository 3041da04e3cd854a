import type { Packet } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import type { Clock } from '../lib/time/clock.js';

export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

/** How packets travel. Whoever owns it hands what arrives to the pool's `receive`. */
export interface Transport {
  /** By UDP: it may be lost, and nobody is told. */
  send(to: Endpoint, packet: Packet): void;
  /** By TCP: one packet there, and one back. */
  exchange(to: Endpoint, packet: Packet, timeoutMs: number): Promise<Packet>;
}

/** Consul's `gossip_lan` and `gossip_wan`. */
export interface Timing {
  readonly probeIntervalMs: number;
  readonly probeTimeoutMs: number;
  readonly gossipIntervalMs: number;
  readonly gossipNodes: number;
  readonly retransmitMult: number;
  readonly suspicionMult: number;
  /** How long a failed member is remembered, and tried again. */
  readonly reconnectTimeoutMs: number;
}

/** Everything that a pool takes from outside. With a fake of each, a run is deterministic. */
export interface Environment {
  readonly transport: Transport;
  readonly clock: Clock;
  readonly random: () => number;
  readonly timing: Timing;
}
