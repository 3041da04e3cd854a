import type { Packet } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import type { Clock } from '../lib/time/clock.js';

export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

/** Sends a pool's packets. Its owner passes incoming packets to the pool's `receive`. */
export interface Transport {
  /** Sends by UDP. The packet may be lost without any error. */
  send(to: Endpoint, packet: Packet): void;
  /** Sends one packet by TCP, and resolves to the reply. */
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
  /** How long a failed member is remembered, and reconnection is attempted. */
  readonly reconnectTimeoutMs: number;
}

/** A pool's dependencies. With a fake for each, a run is deterministic. */
export interface Environment {
  readonly transport: Transport;
  readonly clock: Clock;
  readonly random: () => number;
  readonly timing: Timing;
}
