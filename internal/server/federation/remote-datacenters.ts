import { Relay, type RelayOptions } from '../../client/relay.js';
import { statusOf } from '../../gossip/gossip.js';
import { PraetorError, quote } from '../../lib/errors.js';
import { type LinkOptions, ServerLink } from '../../rpc/agents/server-link.js';

interface RemoteDatacentersOptions
  extends Omit<LinkOptions, 'gossip' | 'datacenter' | 'channel' | 'bind'>,
    RelayOptions {
  readonly wan: LinkOptions['gossip'] | undefined;
}

/**
 * A server's connections to the other datacenters. It calls their servers as a client agent would, and so never as the system.
 */
export class RemoteDatacenters {
  readonly #connections = new Map<string, { readonly link: ServerLink; readonly relay: Relay }>();
  #isClosed = false;

  constructor(private readonly options: RemoteDatacentersOptions) {}

  relayTo(datacenter: string): Relay {
    const { wan } = this.options;
    // Consul's clients match on this exact message.
    if (!wan || !this.#has(datacenter, 'alive', 'failed'))
      throw new PraetorError('unknown', `No path to datacenter ${quote(datacenter)}`);
    if (this.#isClosed) throw new PraetorError('unavailable', 'the server is stopping');
    const known = this.#connections.get(datacenter);
    if (known) return known.relay;
    const link = new ServerLink({
      ...this.options,
      gossip: wan,
      datacenter,
      isOfServer: true,
      channel: 'agent',
      bind: wan.config.bind,
    });
    const relay = new Relay(link, this.options);
    this.#connections.set(datacenter, { link, relay });
    return relay;
  }

  /** As far as gossip knows. */
  isUp(datacenter: string): boolean {
    return this.#has(datacenter, 'alive');
  }

  drain(): void {
    for (const { relay } of this.#connections.values()) relay.drain();
  }

  close(): void {
    this.#isClosed = true;
    for (const { link, relay } of this.#connections.values()) {
      relay.close();
      link.close();
    }
  }

  #has(datacenter: string, ...statuses: ReturnType<typeof statusOf>[]): boolean {
    const members = this.options.wan?.pool.claims() ?? [];
    return members.some((claim) => claim.tags.dc === datacenter && statuses.includes(statusOf(claim)));
  }
}
