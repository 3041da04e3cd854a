import type { Member } from '../../gen/praetor/gossip/v1/gossip_pb.js';

/** The bytes of broadcasts that fit in a datagram beside the rest of a packet, on any common link. */
const BUDGET_BYTES = 1100;

interface Broadcast {
  readonly claim: Member;
  readonly bytes: number;
  told: number;
}

/** The membership updates that have yet to be sent often enough. The least often sent goes first. */
export class BroadcastQueue {
  readonly #byName = new Map<string, Broadcast>();
  /** The updates, grouped by how many times they have been sent. */
  readonly #tiers: Set<Broadcast>[] = [];

  get size(): number {
    return this.#byName.size;
  }

  /** Replaces any older update about the same member. */
  add(claim: Member): void {
    const older = this.#byName.get(claim.name);
    if (older) this.#tiers[older.told]?.delete(older);
    const broadcast = { claim, bytes: sizeOf(claim), told: 0 };
    this.#byName.set(claim.name, broadcast);
    this.#file(broadcast);
  }

  /** Takes as many updates as fit in one packet. An update that has then been sent `limit` times is dropped. */
  take(limit: number): Member[] {
    const taken: Broadcast[] = [];
    let bytes = 0;
    fill: for (const tier of this.#byName.size > 0 ? this.#tiers : []) {
      for (const broadcast of tier) {
        if (taken.length > 0 && bytes + broadcast.bytes > BUDGET_BYTES) break fill;
        taken.push(broadcast);
        bytes += broadcast.bytes;
      }
    }
    for (const broadcast of taken) {
      this.#tiers[broadcast.told++]?.delete(broadcast);
      if (broadcast.told < limit) this.#file(broadcast);
      else this.#byName.delete(broadcast.claim.name);
    }
    return taken.map(({ claim }) => claim);
  }

  #file(broadcast: Broadcast): void {
    while (this.#tiers.length <= broadcast.told) this.#tiers.push(new Set());
    this.#tiers[broadcast.told]?.add(broadcast);
  }
}

function sizeOf({ name, host, accuser, tags }: Member): number {
  let bytes = 24 + name.length + host.length + accuser.length;
  for (const key in tags) bytes += 6 + key.length + (tags[key]?.length ?? 0);
  return bytes;
}
