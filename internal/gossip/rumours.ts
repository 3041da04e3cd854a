import type { Member } from '../../gen/praetor/gossip/v1/gossip_pb.js';

/** What fits a datagram beside the rest of a packet, on any usual link. */
const BUDGET_BYTES = 1100;

interface Rumour {
  readonly claim: Member;
  readonly bytes: number;
  told: number;
}

/** The news that a member has yet to pass on often enough. The least told goes first. */
export class Rumours {
  readonly #byName = new Map<string, Rumour>();
  /** By how often they have been told. */
  readonly #tiers: Set<Rumour>[] = [];

  get size(): number {
    return this.#byName.size;
  }

  /** Replaces any older news of that member. */
  add(claim: Member): void {
    const older = this.#byName.get(claim.name);
    if (older) this.#tiers[older.told]?.delete(older);
    const rumour = { claim, bytes: sizeOf(claim), told: 0 };
    this.#byName.set(claim.name, rumour);
    this.#file(rumour);
  }

  /** As much as fits one packet. News that has then been told `limit` times is dropped. */
  take(limit: number): Member[] {
    const taken: Rumour[] = [];
    let bytes = 0;
    fill: for (const tier of this.#byName.size > 0 ? this.#tiers : []) {
      for (const rumour of tier) {
        if (taken.length > 0 && bytes + rumour.bytes > BUDGET_BYTES) break fill;
        taken.push(rumour);
        bytes += rumour.bytes;
      }
    }
    for (const rumour of taken) {
      this.#tiers[rumour.told++]?.delete(rumour);
      if (rumour.told < limit) this.#file(rumour);
      else this.#byName.delete(rumour.claim.name);
    }
    return taken.map(({ claim }) => claim);
  }

  #file(rumour: Rumour): void {
    while (this.#tiers.length <= rumour.told) this.#tiers.push(new Set());
    this.#tiers[rumour.told]?.add(rumour);
  }
}

function sizeOf({ name, host, accuser, tags }: Member): number {
  let bytes = 24 + name.length + host.length + accuser.length;
  for (const key in tags) bytes += 6 + key.length + (tags[key]?.length ?? 0);
  return bytes;
}
