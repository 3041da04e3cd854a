import { randomUUID } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import {
  type ForwardRequest,
  ForwardRequestSchema,
  type ForwardResponse,
  type ForwardResponse_Result,
} from '../../../gen/praetor/raft/v1/forward_pb.js';
import { type ErrorCode, PraetorError } from '../../lib/errors.js';
import { NotApplied, type Receipt, type Replica } from '../backend.js';
import { QuotaExceeded } from '../quota.js';
import type { Barriers } from './barriers.js';
import { type Context, TAKING_MS, TICK_MS } from './context.js';
import type { Leadership } from './leadership.js';
import type { Replication } from './replication.js';

/** The server must ignore a request that reaches it after `expiresAt`, on this server's `performance.now`. */
export type SendToServer = (id: string, request: ForwardRequest, expiresAt: number) => Promise<ForwardResponse>;

/** A large request is given the time that it takes to travel at 10 MB a second. */
const SLOWEST_BYTES_PER_MS = 10_000;

/** One command, sent to the leader of one term. */
interface Attempt {
  readonly sequence: number;
  readonly command: Uint8Array;
  readonly term: string;
  /** Until then it is sent again whenever sending fails. */
  readonly deadline: number;
  /** Until then a copy that was sent could still be run. Its caller is not told of a failure earlier. */
  expiresAt: number;
  /** When to send it, if it is not on its way. */
  sendAt: number | undefined;
  answer?: { readonly result: ForwardResponse_Result; readonly number: number };
  /** Its output as the log has it, and the time from which the leader serves no read without it. */
  receipt?: { readonly output: Uint8Array; readonly visibleAt: number };
}

export interface ForwarderParts {
  readonly replica: Replica;
  readonly replication: Replication;
  readonly barriers: Barriers;
  readonly leadership: Leadership;
  readonly send: SendToServer;
}

/**
 * A follower's side of forwarding. Within a term, the leader knows a repeated command by its sequence number.
 * Across terms, the log does: once a new term shows in it with no receipt before, the command can never be applied.
 */
export class Forwarder {
  readonly #sender = randomUUID();
  /** In order of sequence. */
  readonly #open = new Map<number, Attempt>();
  #outbox: Attempt[] = [];
  #sequence = 0;

  constructor(
    private readonly context: Context,
    private readonly parts: ForwarderParts,
  ) {}

  async forward(command: Uint8Array, since: number): Promise<Uint8Array> {
    const { holdMs, pulse, signal } = this.context;
    const { replica, replication, leadership, barriers } = this.parts;
    for (;;) {
      try {
        if (leadership.leading) return await replica.serve(command);
        if (leadership.leader && replication.head)
          return await this.#attempt(command, replication.head.term, since + holdMs);
      } catch (error) {
        if (!(error instanceof NotApplied)) throw error;
      }
      if (signal.aborted) throw new NotApplied('the server is stopping');
      if (performance.now() > since + holdMs) throw barriers.noLeader();
      await pulse.wait();
    }
  }

  takeReceipt({ id, output }: Receipt, wasStaged: boolean): void {
    const attempt = id.startsWith(this.#sender) ? this.#open.get(Number(id.slice(this.#sender.length + 1))) : undefined;
    const visibleAt = performance.now() + this.context.electionMs / 2 + (wasStaged ? TAKING_MS : 0);
    if (attempt) attempt.receipt = { output, visibleAt };
  }

  async #attempt(command: Uint8Array, term: string, deadline: number): Promise<Uint8Array> {
    const { replication, leadership, barriers } = this.parts;
    const attempt: Attempt = { sequence: ++this.#sequence, command, term, deadline, expiresAt: 0, sendAt: 0 };
    const { loads } = replication;
    this.#open.set(attempt.sequence, attempt);
    try {
      for (; ; await this.context.pulse.wait()) {
        const { receipt, answer, sendAt } = attempt;
        const now = performance.now();
        // The log can be ahead of the leader, whose own reads must not miss what has been acknowledged.
        if (receipt) {
          const isOver = replication.head?.term !== term || this.context.signal.aborted;
          if (answer || isOver || now > receipt.visibleAt) return receipt.output;
          if (sendAt !== undefined && now >= sendAt) this.#post(attempt);
          continue;
        }
        if (answer && (replication.head?.number ?? 0) >= answer.number) return outputOf(answer.result);
        if (!answer && replication.head?.term !== term)
          throw replication.loads === loads ? new NotApplied() : inDoubt();
        // A leader that is in touch may take as long as the command needs, and so may this replica.
        const isHopeless = barriers.failures > 0 || now > deadline + this.context.holdMs;
        const isCutOff = !leadership.leader && isHopeless && !replication.isBusy;
        const lost = isCutOff || sendAt !== undefined;
        const isGivenUp = lost && now > deadline && sendAt !== 0;
        if (this.context.signal.aborted || (isGivenUp && now > attempt.expiresAt)) throw inDoubt();
        if (!isGivenUp && sendAt !== undefined && now >= sendAt) this.#post(attempt);
      }
    } finally {
      this.#open.delete(attempt.sequence);
    }
  }

  // Commands that arrive in one turn of the event loop travel in one message.
  #post(attempt: Attempt): void {
    attempt.sendAt = undefined;
    if (this.#outbox.push(attempt) === 1) setImmediate(() => void this.#sendOutbox());
  }

  async #sendOutbox(): Promise<void> {
    const head = this.parts.replication.head;
    const commands = this.#outbox.filter(({ term }) => term === head?.term);
    this.#outbox = [];
    if (!head || commands.length === 0) return;
    const [settledBelow = this.#sequence + 1] = this.#open.keys();
    const request = create(ForwardRequestSchema, { term: head.term, sender: this.#sender, settledBelow, commands });
    const expiresAt = this.#expiryOf(commands);
    for (const attempt of commands) attempt.expiresAt = Math.max(attempt.expiresAt, expiresAt);
    try {
      const { results, number } = await this.parts.send(head.leader, request, expiresAt);
      for (const [position, attempt] of commands.entries()) {
        const result = results[position];
        if (result) attempt.answer = { result, number };
      }
    } catch {
      for (const attempt of commands) attempt.sendAt = performance.now() + TICK_MS;
    }
    this.context.pulse.notifyAll();
  }

  #expiryOf(commands: readonly Attempt[]): number {
    const earliest = commands.reduce((least, { deadline }) => Math.min(least, deadline), Number.POSITIVE_INFINITY);
    const bytes = commands.reduce((sum, { command }) => sum + command.length, 0);
    return Math.max(earliest, performance.now() + this.context.electionMs) + bytes / SLOWEST_BYTES_PER_MS;
  }
}

function outputOf({ output, failure }: ForwardResponse_Result): Uint8Array {
  if (!failure) return output;
  if (failure.quotaExceeded) throw new QuotaExceeded(failure.message);
  throw failure.notApplied
    ? new NotApplied(failure.message)
    : new PraetorError(failure.code as ErrorCode, failure.message);
}

function inDoubt(): PraetorError {
  return new PraetorError(
    'unavailable',
    'No cluster leader: contact was lost during this write, which may or may not have been stored',
  );
}
