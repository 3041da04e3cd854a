// Whether this server leads, and the transitions of that. Nothing here does I/O.
//
//   follower --campaign--> candidate --its term shows in the replica--> leader
//       ^                      |                                          |
//       +------ gives up, or the replica diverges from the log ----------+-- or another term shows, or its lease ends
//
// Invariants:
// 1. A server is leader only once its own term has reached its replica through the log. So the replica then holds every
//    entry of every earlier term.
// 2. A server never leads the same term twice. To lead again it starts a new term, which fences every append of the old
//    one whose outcome is unknown.
// 3. Safety does not rest on these states. Two servers may both believe that they lead, but an append compares the head,
//    so only one of them can commit.
import type { ReplicationState } from './replication-state.js';

export type LeadershipState =
  /** `abandonedTerm` is the last term that this server gave up. Its lease may still be running. */
  | { readonly role: 'follower'; readonly abandonedTerm: string }
  /** `loads` is the replica's when the campaign began. */
  | { readonly role: 'candidate' | 'leader'; readonly term: string; readonly loads: number };

export const FOLLOWER: LeadershipState = { role: 'follower', abandonedTerm: '' };

export function campaigning(term: string, { loads }: ReplicationState): LeadershipState {
  return { role: 'candidate', term, loads };
}

export function givingUp(state: LeadershipState): LeadershipState {
  return state.role === 'follower' ? state : { role: 'follower', abandonedTerm: state.term };
}

/** After any change in the replica. */
export function observing(state: LeadershipState, { phase, head, liveTerm, loads }: ReplicationState): LeadershipState {
  if (state.role === 'follower') return state;
  if (phase !== 'following' || loads !== state.loads) return givingUp(state);
  const isOwnTerm = head?.term === state.term && liveTerm === state.term;
  if (state.role === 'candidate') return isOwnTerm ? { ...state, role: 'leader' } : state;
  return isOwnTerm ? state : givingUp(state);
}

/** Whether no server leads, as far as this one knows. */
export function isVacant(state: LeadershipState, { head, liveTerm }: ReplicationState): boolean {
  if (!head || liveTerm === '' || liveTerm !== head.term) return true;
  return state.role === 'follower' && head.term === state.abandonedTerm;
}
