// The state of one command that a follower has forwarded to the leader of one term. Nothing here does I/O.
//
//   due --send--> sent --the leader answers--> answered
//    ^              |
//    +--- the call fails
//
// Whatever the phase, the command's receipt may arrive through the log.
//
// Invariants:
// 1. A command takes effect at most once. Within a term the leader knows a repeat by its sequence number. It goes to the
//    leader of another term only once the replica has followed the log into that term without seeing its receipt.
// 2. A result is returned only once the replica holds all that it rests on, so the caller can read its own write here.
//    A command that changes nothing does not wait for that.
// 3. A write is acknowledged only once the leader can no longer answer a read without it.
// 4. The caller is told that the outcome is unknown only once no copy of the request can still be run, or when this
//    server is stopping.
import type { ForwardResponse_Result } from '../../../gen/praetor/raft/v1/forward_pb.js';

export type Delivery =
  /** `failure` says why the last call failed, if there was one. */
  | { readonly phase: 'due'; readonly at: number; readonly failure?: string }
  | { readonly phase: 'sent' }
  /** The result rests on the entries up to `number`. */
  | { readonly phase: 'answered'; readonly result: ForwardResponse_Result; readonly number: number };

export interface ForwardedCommand {
  readonly term: string;
  readonly changesNothing: boolean;
  /** The replica's `loads` when the command was first sent. */
  readonly loads: number;
  /** Until then it is sent again whenever a call fails. */
  readonly deadline: number;
  /** Until then a copy that was sent could still be run. */
  expiresAt: number;
  delivery: Delivery;
  /** Its output as the log has it, and the time from which the leader serves no read without it. */
  receipt: { readonly output: Uint8Array; readonly visibleAt: number } | undefined;
}

/** What the follower knows at one moment. */
export interface FollowerView {
  readonly now: number;
  readonly holdMs: number;
  readonly term: string | undefined;
  readonly number: number;
  readonly loads: number;
  readonly hasLeader: boolean;
  readonly isLogUnreachable: boolean;
  /** The replica is applying an entry or loading, and so cannot see what follows. */
  readonly isBusy: boolean;
  readonly isStopping: boolean;
}

export type Step = 'wait' | 'send' | 'return receipt' | 'return answer' | 'retry in new term' | 'report unknown';

export function nextStep(command: ForwardedCommand, view: FollowerView): Step {
  const { delivery, receipt, deadline } = command;
  const { now, isStopping } = view;
  const isTermOver = view.term !== command.term;
  const isDue = delivery.phase === 'due' && now >= delivery.at;
  if (receipt) {
    // The log can be ahead of the leader's own replica.
    const isVisible = delivery.phase === 'answered' || isTermOver || isStopping || now > receipt.visibleAt;
    if (isVisible) return 'return receipt';
    return isDue ? 'send' : 'wait';
  }
  if (delivery.phase === 'answered' && (command.changesNothing || view.number >= delivery.number))
    return 'return answer';
  if (delivery.phase !== 'answered' && isTermOver)
    return view.loads === command.loads ? 'retry in new term' : 'report unknown';
  if (isStopping) return 'report unknown';
  // A leader that is in touch may take as long as the command needs, and so may this replica.
  const isHopeless = view.isLogUnreachable || now > deadline + view.holdMs;
  const isCutOff = !view.hasLeader && isHopeless && !view.isBusy;
  const isLost = delivery.phase === 'due' ? delivery.failure !== undefined : isCutOff;
  if (isLost && now > deadline) return now > command.expiresAt ? 'report unknown' : 'wait';
  return isDue ? 'send' : 'wait';
}
