import type { Handler } from '../filters/filter.js';
import type { Origin, Request, Summary } from '../filters/request.js';
import { peerOf } from '../lib/net/address.js';
import type { Account } from '../lib/telemetry/account.js';
import type { Call } from '../resource/access.js';
import type { Question } from './question.js';
import { TYPE } from './records.js';
import type { DnsExchange, DnsOperation, Responder } from './responder.js';
import type { Transport } from './transport.js';

/** A DNS query, for the filter chain. The DNS listener bounds its own queries, and no rate limit counts them. */
export class DnsRequest implements Request, DnsExchange {
  readonly protocol = 'dns';
  readonly isWrite = false;
  readonly isBackground = false;
  readonly isNested = false;
  readonly rateLimitClass = false;
  token = '';
  account: Account | undefined;
  failure: string | undefined;
  /** The responder sets these three. */
  question: Question | undefined;
  operation: DnsOperation = 'other';
  status: string | undefined;
  #reply: Promise<Buffer | undefined> | undefined;
  #listeners: (() => void)[] | undefined;

  constructor(
    private readonly responder: Responder,
    readonly packet: Buffer,
    readonly transport: Transport,
    readonly address: string,
  ) {}

  /** Resolves to the reply, or to nothing for a packet that gets none. A filter's refusal drops the packet. */
  async passThrough(chain: Handler): Promise<Buffer | undefined> {
    try {
      const waiting = chain(this);
      if (waiting) await waiting;
      return await this.#reply;
    } catch {
      return undefined;
    } finally {
      if (this.#listeners) for (const listener of this.#listeners) listener();
    }
  }

  get origin(): Origin {
    const address = peerOf({ remoteAddress: this.address });
    return { node: this.responder.node, address, source: address };
  }

  /** The type of record that it asks for. */
  get method(): string {
    return this.question ? typeName(this.question.type) : 'QUERY';
  }

  get path(): string | undefined {
    return this.question?.labels.join('.');
  }

  get call(): Call {
    return { caller: { token: this.token, system: false }, namespace: '', consistency: 'stale' };
  }

  estimateCost(): 'none' {
    return 'none';
  }

  serve(): undefined {
    this.#reply = this.responder.respond(this);
  }

  onEnd(listener: () => void): void {
    this.#listeners ??= [];
    this.#listeners.push(listener);
  }

  summary(): Summary {
    return { subjects: [], namespace: undefined, status: this.#reply && 'ok', wasDenied: false };
  }
}

function typeName(code: number): string {
  return Object.entries(TYPE).find(([, each]) => each === code)?.[0] ?? `TYPE${code}`;
}
