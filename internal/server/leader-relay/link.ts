// A large batch takes a follower seconds to apply, and a read that must be current would wait for all of that. So
// meanwhile the follower passes such reads to the leader, as a client agent would. If that fails, the read waits.

import { setTimeout as sleep } from 'node:timers/promises';
import { Relay, type RelayOptions } from '../../client/relay.js';
import { remoteService } from '../../client/remote-service.js';
import { rpcRelay } from '../../client/rpc-relay.js';
import { hasCode } from '../../lib/errors.js';
import type { Call } from '../../resource/access.js';
import type { ResourceService } from '../../resource/service/service.js';
import { type LinkOptions, ServerLink } from '../../rpc/agents/server-link.js';

/** How long a connection to the leader is tried. */
const HOLD_MS = 250;
/** While the leader has not answered, this is how often a read looks whether it could be served here. */
const RECHECK_MS = 100;

interface LeaderLinkOptions extends Pick<LinkOptions, 'id' | 'gossip' | 'datacenter' | 'rules' | 'log'>, RelayOptions {
  /** The node ID of the leader, unless that is this server. */
  otherLeader(): string | undefined;
  /** Whether this server is applying a large batch. */
  isBehind(): boolean;
  /** The index of this server's state. */
  index(): number;
}

export interface ToLeader {
  readonly link: ServerLink;
  readonly relay: Relay;
  readonly service: ResourceService;
}

/** A follower's connection to the leader, for reads. It is opened on first use. */
export class LeaderLink {
  readonly #lifetime = new AbortController();
  #leader: string | undefined;
  #opened: ToLeader | undefined;

  constructor(readonly options: LeaderLinkOptions) {}

  /** The node ID of the leader, for as long as this server is applying a large batch from it. */
  get leaderAhead(): string | undefined {
    return this.options.isBehind() ? this.options.otherLeader() : undefined;
  }

  /** The way to the leader, if this call would otherwise wait for a large batch. */
  ifBehind(call: Call): ToLeader | undefined {
    return this.leaderAhead && call.consistency !== 'stale' ? this.wayFor(call) : undefined;
  }

  wayFor({ caller }: Call): ToLeader | undefined {
    const leader = this.options.otherLeader();
    // The server port does not let a caller be the system.
    if (!leader || caller.system || this.#lifetime.signal.aborted) return undefined;
    this.#opened ??= this.#open();
    const { link } = this.#opened;
    // A leader of another release may lack the route, or ignore one of its parameters.
    if (link.book.get(leader)?.tags.build !== this.options.gossip.pool.self.tags.build) return undefined;
    if (this.#leader !== leader) link.disconnect();
    this.#leader = leader;
    return this.#opened;
  }

  /** Resolves to nothing if the leader fails, or has not answered by the time that this server has caught up. */
  async whileBehind<T>(asked: Promise<T>): Promise<T | undefined> {
    const leader = this.#leader;
    const isAnswer = (error: unknown): boolean => hasCode(error, 'not_found') || hasCode(error, 'permission_denied');
    const outcome = asked.then(
      (value) => ({ value }),
      (error: unknown) => (isAnswer(error) ? Promise.reject(error) : { value: undefined }),
    );
    do {
      const settled = await Promise.race([outcome, sleep(RECHECK_MS)]);
      if (settled) return settled.value;
    } while (this.leaderAhead === leader);
    return undefined;
  }

  /** A route that only checks a permission goes by this server's own copy meanwhile, as it does without a leader. */
  forPermissions(call: Call): Call {
    return this.leaderAhead ? { ...call, consistency: 'stale' } : call;
  }

  close(): void {
    this.#lifetime.abort();
    this.#opened?.relay.close();
    this.#opened?.link.close();
  }

  #open(): ToLeader {
    const link = new ServerLink({
      ...this.options,
      accepts: ({ id }) => id === this.#leader,
      isOfServer: true,
      channel: 'agent',
      bind: this.options.gossip.config.bind,
      holdMs: HOLD_MS,
    });
    return {
      link,
      relay: new Relay(link, this.options),
      service: remoteService(rpcRelay(link, this.#lifetime.signal)),
    };
  }
}
