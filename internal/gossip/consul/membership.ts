// Keeps an agent a member of Consul's gossip pool during a migration.
//
// Consul ends a node's sessions, and fails its services, as soon as its pool has lost that node. So a Praetor agent
// answers Consul's probes in the place of the Consul agent that it replaced, and to Consul it is an agent that restarted.
// If the host really fails, Consul notices as it always has. This member probes nobody, and keeps no list of members.
import { encode } from '@msgpack/msgpack';
import type { Member } from '../../../gen/praetor/gossip/v1/gossip_pb.js';
import type { Endpoint } from '../environment.js';
import type { Keyring } from '../keyring.js';
import { type Fields, fieldsOf, messageOf, messagesIn, seal, TYPES } from './datagram.js';
import { MEMBER_TAG } from './tags.js';

const ANNOUNCE_MS = 5000;
/** Consul's default probe_timeout. */
const RELAY_TIMEOUT_MS = 500;
const MOST_RELAYED = 1024;
/** The lowest, highest and present version of the gossip protocol, and then of the protocol above it. */
const VERSIONS = Uint8Array.of(1, 5, 2, 2, 5, 4);
/** It precedes a member's tags. */
const TAGS_MARK = 255;

export interface MembershipOptions {
  readonly self: Member;
  readonly keyring: Pick<Keyring, 'keys' | 'options'>;
  /** Consul's servers. */
  servers(): readonly Endpoint[];
  /** The Praetor agent with this name, if there is one. */
  find(name: string): Endpoint | undefined;
  /** Whether a live Praetor agent has this address. */
  isPraetor(endpoint: Endpoint): boolean;
  send(to: Endpoint, datagram: Uint8Array): void;
}

export class ConsulMembership {
  /** Consul's agents count up from 1, so the time is above whatever the replaced agent had. */
  #incarnation = Math.floor(Date.now() / 1000);
  #sequence = 0;
  readonly #relayed = new Map<number, () => void>();
  readonly #timer = setInterval(() => this.announce(), ANNOUNCE_MS).unref();

  constructor(private readonly options: MembershipOptions) {}

  /** A repeat with the same incarnation changes nothing, unless the servers have forgotten this member. */
  announce(...others: Endpoint[]): void {
    const { name, host, port, tags } = this.options.self;
    const { dc, id, build } = tags;
    const shown = { role: 'node', dc, id, build, segment: '', vsn: '2', vsn_min: '2', vsn_max: '3', [MEMBER_TAG]: '1' };
    const alive = messageOf('alive', {
      Incarnation: this.#incarnation,
      Node: name,
      Addr: bytesOfAddress(host),
      Port: port,
      Meta: Buffer.concat([Buffer.of(TAGS_MARK), encode(shown)]),
      Vsn: VERSIONS,
    });
    for (const to of [...this.options.servers(), ...others]) this.#send(to, alive);
  }

  /** It throws if the datagram is not Consul's. */
  receive(datagram: Buffer, from: Endpoint): void {
    for (const message of messagesIn(datagram, this.options.keyring)) {
      const [type] = message;
      if (type === TYPES.ping) this.#answer(fieldsOf(message), from);
      else if (type === TYPES.indirectPing) this.#probeFor(from, fieldsOf(message));
      else if (type === TYPES.ack) this.#relayed.get(fieldsOf(message).sequence)?.();
      else if (type === TYPES.suspect || type === TYPES.dead) this.#hearAccusation(message, from);
      else if (type !== TYPES.nack) this.#passOn(message, from);
    }
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  #answer({ node, sequence }: Fields, from: Endpoint): void {
    if (node === '' || node === this.options.self.name) this.#send(from, messageOf('ack', { SeqNo: sequence }));
  }

  #probeFor(asker: Endpoint, { node, sequence, target, wantsNack }: Fields): void {
    if (this.#relayed.size >= MOST_RELAYED) return;
    const own = ++this.#sequence >>> 0;
    const finish = (reply: 'ack' | 'nack'): void => {
      clearTimeout(timer);
      this.#relayed.delete(own);
      if (reply === 'ack' || wantsNack) this.#send(asker, messageOf(reply, { SeqNo: sequence }));
    };
    const to = { host: addressOfBytes(target.address), port: target.port };
    const timer = setTimeout(() => finish('nack'), RELAY_TIMEOUT_MS).unref();
    this.#relayed.set(own, () => finish('ack'));
    this.#send(to, messageOf('ping', { SeqNo: own, Node: node }));
  }

  #hearAccusation(message: Buffer, from: Endpoint): void {
    const { node, incarnation } = fieldsOf(message);
    if (node !== this.options.self.name) {
      // Praetor's agents do not gossip this among themselves, so the accused is told directly.
      const accused = this.options.find(node);
      return accused ? this.#send(accused, message) : this.#passOn(message, from);
    }
    this.#incarnation = Math.max(this.#incarnation, incarnation + 1);
    this.announce(from);
  }

  /** Consul's agents choose at random whom to tell. Once most of the pool has moved, its servers would hear little. */
  #passOn(message: Buffer, { host, port }: Endpoint): void {
    // A Praetor agent may have taken a server's address, and the message would then go round for ever.
    if (this.options.isPraetor({ host, port })) return;
    for (const to of this.options.servers()) if (to.host !== host || to.port !== port) this.#send(to, message);
  }

  #send(to: Endpoint, message: Uint8Array): void {
    this.options.send(to, seal(message, this.options.keyring));
  }
}

function bytesOfAddress(host: string): Uint8Array {
  if (!host.includes(':')) return Uint8Array.from(host.split('.'), Number);
  const [head = [], tail = []] = new URL(`http://[${host}]`).hostname
    .slice(1, -1)
    .split('::')
    .map((half) => half.split(':').filter(Boolean));
  const groups = [...head, ...Array<string>(8 - head.length - tail.length).fill(''), ...tail];
  return Buffer.from(groups.map((group) => group.padStart(4, '0')).join(''), 'hex');
}

function addressOfBytes(bytes: Uint8Array): string {
  const hex = Buffer.from(bytes).toString('hex');
  if (bytes.length === 4 || (bytes.length === 16 && hex.startsWith('00000000000000000000ffff')))
    return bytes.subarray(-4).join('.');
  if (bytes.length !== 16) throw new Error('it names no address');
  return hex.replace(/.{4}(?!$)/g, '$&:');
}
