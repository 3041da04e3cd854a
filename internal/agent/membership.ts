import { type Member as Claim, State } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { statusOf } from '../gossip/gossip.js';
import type { Pool } from '../gossip/pool.js';
import { Listeners } from '../lib/async/listeners.js';
import { versionInBuild } from '../lib/process/package.js';
import { isUuid } from '../lib/text/uuid.js';
import { type Member, type Membership, nodeKey } from '../modules/catalog/index.js';

const PRUNED_KEPT_MS = 60_000;

/** Adapts the LAN pool to the catalog's `Membership`. */
export function membershipOf(pool: Pool): Membership {
  const members = new Map<string, Member>();
  /** The latest name of each node ID. */
  const names = new Map<string, Claim>();
  const changes = new Listeners<Member>();
  const set = (member: Member): void => {
    members.set(nodeKey(member.name), member);
    changes.tell(member);
  };
  const note = (claim: Claim): void => {
    const member = memberOf(claim);
    const held = members.get(nodeKey(member.name));
    // Names that differ only in case are one node in the catalog. The member that is alive gets it.
    if (held?.status === 'alive' && held.name !== member.name && member.status !== 'alive') return;
    const latest = member.id ? names.get(member.id) : undefined;
    const isRenamed = latest && nodeKey(latest.name) !== nodeKey(claim.name);
    // A renamed agent's old name lingers in the pool until it is found to have failed.
    if (isRenamed && latest.incarnation > claim.incarnation) return set({ ...member, status: 'left' });
    if (isRenamed && members.get(nodeKey(latest.name))?.id === member.id) set({ ...memberOf(latest), status: 'left' });
    names.set(member.id, claim);
    set(member);
    if (claim.state !== State.PRUNED) return;
    // The entry is kept for a while, so that the controller sees that the member has left.
    const forget = (): void => {
      if (members.get(nodeKey(member.name)) !== member) return;
      members.delete(nodeKey(member.name));
      names.delete(member.id);
    };
    setTimeout(forget, PRUNED_KEPT_MS).unref();
  };
  for (const claim of pool.claims()) note(claim);
  pool.onChange(note);
  return { members, onChange: changes.subscribe };
}

export function memberOf(claim: Claim): Member {
  const { name, host, tags, incarnation } = claim;
  const status = statusOf(claim);
  return {
    name,
    id: isUuid(tags.id ?? '') ? (tags.id ?? '').toLowerCase() : '',
    address: tags.server_host ?? host,
    status: status === 'failed' && incarnation === 0 ? 'unconfirmed' : status,
    server: tags.role === 'consul' ? { port: Number(tags.port) || 0, version: versionInBuild(tags.build) } : undefined,
  };
}
