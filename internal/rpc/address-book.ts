import { isIP } from 'node:net';
import type { Member } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { statusOf } from '../gossip/gossip.js';
import type { Pool } from '../gossip/pool.js';
import { joinHostPort } from '../lib/net/address.js';
import { isUuid } from '../lib/text/uuid.js';
import type { Destination } from './port/dial.js';

/** A server, as gossip knows it. */
export interface KnownServer extends Destination {
  readonly name: string;
  /** Its server port, as "host:port". */
  readonly address: string;
  /** 'none' means that another server has taken its name. */
  readonly status: 'alive' | 'failed' | 'left' | 'none';
  /** When the status last changed, as a `performance.now()` value. */
  readonly since: number;
  readonly tags: Readonly<Record<string, string>>;
}

/** Every server of one datacenter that this one has heard of since it started, by node ID. */
export class AddressBook {
  readonly #servers = new Map<string, KnownServer>();

  constructor(
    pool: Pool,
    private readonly datacenter: string,
    private readonly moved: (server: KnownServer) => void,
  ) {
    for (const claim of pool.claims()) this.#note(claim);
    pool.onChange((member) => this.#note(member));
  }

  get(id: string): KnownServer | undefined {
    return this.#servers.get(id);
  }

  /** In order of ID, this one included. */
  all(): KnownServer[] {
    return [...this.#servers.values()].sort((a, b) => (a.id < b.id ? -1 : 1));
  }

  alive(): KnownServer[] {
    return this.all().filter(({ status }) => status === 'alive');
  }

  #note(member: Member): void {
    const { name, tags } = member;
    const host = tags.server_host && isIP(tags.server_host) ? tags.server_host : member.host;
    const id = tags.id ?? '';
    const port = Number(tags.port);
    if (tags.dc !== this.datacenter) return;
    // The ID becomes a file's name, and it came from the network.
    if (tags.role !== 'consul' || !isUuid(id) || !(Number.isInteger(port) && port > 0 && port < 65_536)) return;
    const before = this.#servers.get(id);
    const status = statusOf(member);
    const now = performance.now();
    // After a server is renamed, gossip marks its old name as failed, although the server is alive.
    if (before?.status === 'alive' && before.name !== name && status !== 'alive') return;
    for (const other of this.#servers.values()) {
      if (other.name === name && other.id !== id && other.status !== 'none')
        this.#servers.set(other.id, { ...other, status: 'none', since: now });
    }
    const server = {
      id,
      name,
      host,
      port,
      datacenter: this.datacenter,
      offersTls: tags.use_tls === '1',
      address: joinHostPort(host, port),
      status,
      since: before?.status === status ? before.since : now,
      tags,
    };
    this.#servers.set(id, server);
    if (before?.address !== server.address || before.offersTls !== server.offersTls) this.moved(server);
  }
}
