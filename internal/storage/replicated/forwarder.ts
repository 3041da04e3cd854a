import { create } from '@bufbuild/protobuf';
import { ForwardRequestSchema, type ForwardResponse_Result } from '../../../gen/praetor/raft/v1/forward_pb.js';
import { failureLogger } from '../../lib/async/repeat.js';
import { type ErrorCode, messageOf, PraetorError } from '../../lib/errors.js';
import { NotApplied, type Receipt, type Replica } from '../backend.js';
import { QuotaExceeded } from '../quota.js';
import { type Context, LARGE_ENTRY_GRACE_MS, TICK_MS } from './context.js';
import { type Delivery, type FollowerView, type ForwardedCommand, nextStep } from './forwarding-state.js';
import type { Leadership } from './leadership.js';
import type { Peers } from './peers.js';
import type { ReadBarriers } from './read-barriers.js';
import type { Replication } from './replication.js';

/** A large request is given the time that it takes to travel at 10 MB a second. */
const SLOWEST_BYTES_PER_MS = 10_000;
const UNSENT: Delivery = { phase: 'due', at: Number.NEGATIVE_INFINITY };
const SENT: Delivery = { phase: 'sent' };

interface Attempt extends ForwardedCommand {
  readonly sequence: number;
  readonly command: Uint8Array;
}

export interface ForwarderParts {
  readonly replica: Replica;
  readonly replication: Replication;
  readonly barriers: ReadBarriers;
  readonly leadership: Leadership;
  readonly peers: Peers;
}

/** A follower's side of forwarding. `forwarding-state.ts` has the states of one command. */
export class Forwarder {
  readonly #sender: string;
  /** In order of sequence. */
  readonly #open = new Map<number, Attempt>();
  readonly #warn: (error: unknown) => void;
  readonly #outbox: Attempt[] = [];
  #sequence = 0;

  constructor(
    private readonly context: Context,
    private readonly parts: ForwarderParts,
  ) {
    this.#sender = context.runtime.randomId();
    this.#warn = failureLogger(context.logger, 'warn', 'a write could not be forwarded to the leader');
    parts.replication.subscribe({ receipt: (receipt, isLarge) => this.#takeReceipt(receipt, isLarge) });
  }

  async forward(command: Uint8Array, since: number, changesNothing: boolean): Promise<Uint8Array> {
    const { holdMs, changes, signal, runtime } = this.context;
    const { replica, replication, leadership, barriers } = this.parts;
    for (;;) {
      try {
        if (leadership.leading) return await replica.serve(command);
        if (leadership.leader && replication.head)
          return await this.#attempt({ command, changesNothing }, replication.head.term, since + holdMs);
      } catch (error) {
        if (!(error instanceof NotApplied)) throw error;
      }
      if (signal.aborted) throw new NotApplied('the server is stopping');
      if (runtime.now() > since + holdMs) throw barriers.noLeader();
      await changes.wait();
    }
  }

  #takeReceipt({ id, output }: Receipt, isLarge: boolean): void {
    const { runtime, electionMs } = this.context;
    const attempt = id.startsWith(this.#sender) ? this.#open.get(Number(id.slice(this.#sender.length + 1))) : undefined;
    if (attempt)
      attempt.receipt = { output, visibleAt: runtime.now() + electionMs / 2 + (isLarge ? LARGE_ENTRY_GRACE_MS : 0) };
  }

  async #attempt(
    { command, changesNothing }: Pick<Attempt, 'command' | 'changesNothing'>,
    term: string,
    deadline: number,
  ): Promise<Uint8Array> {
    const [sequence, { loads }] = [++this.#sequence, this.parts.replication];
    const attempt: Attempt = {
      sequence,
      command,
      changesNothing,
      term,
      loads,
      deadline,
      expiresAt: 0,
      delivery: UNSENT,
      receipt: undefined,
    };
    this.#open.set(sequence, attempt);
    try {
      for (; ; await this.context.changes.wait()) {
        const { receipt, delivery } = attempt;
        const step = nextStep(attempt, this.#view());
        if (step === 'send') this.#post(attempt);
        else if (step === 'return receipt' && receipt) return receipt.output;
        else if (step === 'return answer' && delivery.phase === 'answered') return outputOf(delivery.result);
        else if (step === 'retry in new term') throw new NotApplied();
        else if (step === 'report unknown')
          throw outcomeUnknown(
            this.parts.barriers.problem ||
              this.parts.barriers.campaignFailure ||
              (delivery.phase === 'due' ? delivery.failure : undefined),
          );
      }
    } finally {
      this.#open.delete(sequence);
    }
  }

  #view(): FollowerView {
    const { runtime, holdMs, signal } = this.context;
    const { replication, leadership, barriers } = this.parts;
    return {
      now: runtime.now(),
      holdMs,
      term: replication.head?.term,
      number: replication.head?.number ?? 0,
      loads: replication.loads,
      hasLeader: leadership.leader !== undefined,
      isLogUnreachable: barriers.failures > 0,
      isBusy: replication.isBusy,
      isStopping: signal.aborted,
    };
  }

  #post(attempt: Attempt): void {
    attempt.delivery = SENT;
    if (this.#outbox.push(attempt) === 1) setImmediate(() => this.#sendOutbox());
  }

  /**
   * Commands that arrive in one turn of the event loop travel in one message, which is answered as a whole. Those that
   * change nothing have their own, since the others may have to wait for a long command.
   */
  #sendOutbox(): void {
    const outbox = this.#outbox.splice(0);
    for (const kind of [true, false]) void this.#send(outbox.filter(({ changesNothing }) => changesNothing === kind));
  }

  async #send(attempts: readonly Attempt[]): Promise<void> {
    const { head } = this.parts.replication;
    const commands = attempts.filter(({ term }) => term === head?.term);
    if (!head || commands.length === 0) return;
    const [settledBelow = this.#sequence + 1] = this.#open.keys();
    const request = create(ForwardRequestSchema, { term: head.term, sender: this.#sender, settledBelow, commands });
    const expiresAt = this.#expiryOf(commands);
    for (const attempt of commands) attempt.expiresAt = Math.max(attempt.expiresAt, expiresAt);
    try {
      const { results, number } = await this.parts.peers.forward(head.leader, request, expiresAt);
      if (number > (this.parts.replication.head?.number ?? 0)) this.context.log.expect?.(number);
      for (const [position, attempt] of commands.entries()) {
        const result = results[position];
        if (result) attempt.delivery = { phase: 'answered', result, number };
      }
    } catch (error) {
      this.#warn(error);
      const retry: Delivery = { phase: 'due', at: this.context.runtime.now() + TICK_MS, failure: messageOf(error) };
      for (const attempt of commands) attempt.delivery = retry;
    }
    this.context.changes.notifyAll();
  }

  #expiryOf(commands: readonly Attempt[]): number {
    const { runtime, electionMs } = this.context;
    const earliest = commands.reduce((least, { deadline }) => Math.min(least, deadline), Number.POSITIVE_INFINITY);
    const bytes = commands.reduce((sum, { command }) => sum + command.length, 0);
    return Math.max(earliest, runtime.now() + electionMs) + bytes / SLOWEST_BYTES_PER_MS;
  }
}

function outputOf({ output, failure }: ForwardResponse_Result): Uint8Array {
  if (!failure) return output;
  if (failure.quotaExceeded) throw new QuotaExceeded(failure.message);
  throw failure.notApplied
    ? new NotApplied(failure.message)
    : new PraetorError(failure.code as ErrorCode, failure.message, {
        violations: failure.violations.map(({ field, description }) => ({ field, description })),
      });
}

function outcomeUnknown(cause: string | undefined): PraetorError {
  const message = 'No cluster leader: contact was lost during this write, which may or may not have been stored';
  return new PraetorError('unavailable', cause ? `${message} (${cause})` : message);
}
