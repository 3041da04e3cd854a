import type { Socket as UdpSocket } from 'node:dgram';
import { connect, isIP, isIPv6, type Server, type Socket } from 'node:net';
import { toBinary } from '@bufbuild/protobuf';
import { type Packet, PacketSchema } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { failureLogger } from '../lib/async/repeat.js';
import { messageOf } from '../lib/errors.js';
import { sourceAddress } from '../lib/net/address.js';
import { framesOf, withLength } from '../lib/net/frames.js';
import { listenOnBoth } from '../lib/net/listen.js';
import { decodeMessage } from '../lib/protobuf/messages.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { CONSUL_ADVICE, startsConsulStream } from './consul/detect.js';
import type { Endpoint, Transport } from './environment.js';
import type { Keyring } from './keyring.js';

/** Enough for the full state of about 50,000 members. */
const MAX_STREAM_BYTES = 16 * 2 ** 20;
const MAX_FIELDS = 1_200_000;
/** The limit for all incoming streams together. A stream can be authenticated only once it is complete. */
const MAX_ARRIVING_BYTES = 4 * MAX_STREAM_BYTES;
const STREAM_TIMEOUT_MS = 10_000;
const MAX_STREAMS = 256;
/** Every packet starts with the protobuf tag of its field `pool`. No message of Consul's has that type. */
const POOL_FIELD = 0x0a;

interface Receiver {
  receive(packet: Packet, from: Endpoint): void;
  respond(packet: Packet): Packet;
}

interface NetworkOptions extends Endpoint {
  /** For messages, such as "LAN gossip". */
  readonly what: string;
  readonly keyring: Keyring;
  readonly allows: ((host: string) => boolean) | undefined;
  readonly log: Logger;
}

/** A pool's UDP and TCP port. */
export class Network implements Transport {
  /** During a migration, it takes the datagrams that are not Praetor's. It throws to refuse one. */
  consul: { receive(datagram: Buffer, from: Endpoint): void } | undefined;
  #receiver: Receiver | undefined;
  /** Connections that came before the start. */
  readonly #early: Socket[] = [];
  readonly #sockets = new Set<Socket>();
  readonly #refuse: (error: unknown) => void;
  #arrivingBytes = 0;
  #closed = false;

  private constructor(
    readonly port: number,
    private readonly udp: UdpSocket,
    private readonly tcp: Server,
    private readonly options: NetworkOptions,
  ) {
    this.#refuse = failureLogger(options.log, 'warn', `${options.what}: a packet was refused`);
    udp.on('message', (bytes, { address: host, port }) => this.#takeDatagram(bytes, { host, port }));
    tcp.on('connection', (socket) => {
      this.#track(socket, STREAM_TIMEOUT_MS);
      if (this.#receiver) void this.#takeStream(socket, this.#receiver);
      else this.#early.push(socket);
    });
    tcp.maxConnections = MAX_STREAMS;
  }

  static async open(options: NetworkOptions): Promise<Network> {
    const { port, udp, tcp } = await listenOnBoth(options.what, options.host, options.port);
    return new Network(port, udp, tcp, options);
  }

  /**
   * The port is bound before the agent has loaded its keys. Until this call, connections wait and datagrams are
   * dropped, since refusing them would look like a wrong key to both sides.
   */
  start(receiver: Receiver): void {
    this.#receiver = receiver;
    for (const socket of this.#early.splice(0)) void this.#takeStream(socket, receiver);
  }

  send(to: Endpoint, packet: Packet): void {
    this.sendDatagram(to, this.#encode(packet));
  }

  sendDatagram({ host, port }: Endpoint, datagram: Uint8Array): void {
    const mapped = isIPv6(this.options.host) && !isIPv6(host) ? `::ffff:${host}` : host;
    if (!this.#closed && port > 0) this.udp.send(datagram, port, mapped, () => {});
  }

  async exchange({ host, port }: Endpoint, packet: Packet, timeoutMs: number): Promise<Packet> {
    if (this.#closed) throw new Error('the agent is stopping');
    const socket = this.#track(
      connect({ host, port, noDelay: true, localAddress: sourceAddress(this.options.host, host) }),
      timeoutMs,
    );
    socket.write(withLength(this.#encode(packet)));
    for await (const frame of framesOf(socket, MAX_STREAM_BYTES)) return this.#decode(frame);
    const hasKey = this.options.keyring.keys.length > 0;
    throw new Error(
      `it hung up: it may be stopping, ${hasKey ? 'have another gossip key' : 'require encryption'}, or not be a gossip port`,
    );
  }

  async close(): Promise<void> {
    this.#closed = true;
    for (const socket of this.#sockets) socket.destroy();
    await Promise.all([new Promise((done) => this.tcp.close(done)), new Promise<void>((done) => this.udp.close(done))]);
  }

  #takeDatagram(bytes: Buffer, from: Endpoint): void {
    try {
      this.#checkSource(from.host);
      if (this.consul && !this.#isOwn(bytes)) this.consul.receive(bytes, from);
      else this.#receiver?.receive(this.#decode(bytes), from);
    } catch (error) {
      this.#refuse(messageOf(error));
    }
  }

  /** The two programs encrypt alike, so only the plaintext tells them apart. */
  #isOwn(datagram: Buffer): boolean {
    try {
      return this.options.keyring.unseal(datagram)[0] === POOL_FIELD;
    } catch {
      return false;
    }
  }

  async #takeStream(socket: Socket, receiver: Receiver): Promise<void> {
    try {
      this.#checkSource(socket.remoteAddress ?? '');
      for await (const frame of framesOf(this.#counted(socket), MAX_STREAM_BYTES)) {
        socket.end(withLength(this.#encode(receiver.respond(this.#decode(frame)))));
        return;
      }
    } catch (error) {
      if (!socket.destroyed) this.#refuse(messageOf(error));
      socket.destroy();
    }
  }

  async *#counted(socket: Socket): AsyncGenerator<Buffer> {
    let held = 0;
    try {
      for await (const chunk of socket.iterator({ destroyOnReturn: false })) {
        if (held === 0 && startsConsulStream(chunk)) {
          // During a migration, Consul's agents try to exchange their state with every member.
          if (this.consul) socket.destroy();
          throw new Error(`${socket.remoteAddress} is ${CONSUL_ADVICE}`);
        }
        held += chunk.length;
        this.#arrivingBytes += chunk.length;
        if (this.#arrivingBytes > MAX_ARRIVING_BYTES)
          throw new Error(`more than ${MAX_ARRIVING_BYTES} bytes are arriving at once`);
        yield chunk;
      }
    } finally {
      this.#arrivingBytes -= held;
    }
  }

  #checkSource(host: string): void {
    if (isIP(host) && this.options.allows?.(host) === false)
      throw new Error('its source is not in the allowed networks');
  }

  #track(socket: Socket, timeoutMs: number): Socket {
    const timer = setTimeout(() => socket.destroy(new Error('it did not answer in time')), timeoutMs);
    this.#sockets.add(socket);
    return socket
      .on('error', () => {})
      .once('close', () => {
        clearTimeout(timer);
        this.#sockets.delete(socket);
      });
  }

  #encode(packet: Packet): Buffer {
    return this.options.keyring.seal(toBinary(PacketSchema, packet));
  }

  #decode(bytes: Buffer): Packet {
    return decodeMessage(PacketSchema, this.options.keyring.unseal(bytes), MAX_FIELDS);
  }
}
