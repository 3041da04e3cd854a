import type { DescMethod, Message } from '@bufbuild/protobuf';
import type { ErrorCode } from '../lib/errors.js';
import type { Account } from '../lib/telemetry/account.js';
import type { Call } from '../resource/access.js';
import type { Registry } from '../resource/registry.js';
import { isWrite } from '../resource/service/service.js';
import { subjectsOf } from '../resource/service/subject.js';
import type { Consistency } from '../storage/backend.js';
import type { Cost, Origin, Request, Summary } from './request.js';

export interface RpcDetails {
  readonly method: string;
  readonly token: string;
  readonly consistency?: Consistency;
  readonly isWrite: boolean;
  /** No rate limit counts it. */
  readonly isExempt?: boolean;
  readonly cost: Cost;
  /** Each as "TYPE/NAMESPACE/NAME", or a name alone. It is called only if a filter needs them. */
  subjects(): readonly string[];
}

/** The listener's part of a call. */
export interface RpcBinding {
  readonly isNested: boolean;
  origin(): Origin;
  serve(call: Call): Promise<void> | undefined;
}

/** A call of gRPC or of the Connect protocol. Its listener must call `end`. */
export class RpcRequest implements Request {
  readonly protocol = 'rpc';
  readonly isBackground = false;
  token: string;
  account: Account | undefined;
  status: ErrorCode | 'ok' | undefined;
  failure: string | undefined;
  #listeners: (() => void)[] | undefined;

  constructor(
    private readonly details: RpcDetails,
    private readonly binding: RpcBinding,
  ) {
    this.token = details.token;
  }

  get method(): string {
    return this.details.method;
  }

  get operation(): string {
    return this.details.method;
  }

  get origin(): Origin {
    return this.binding.origin();
  }

  get isWrite(): boolean {
    return this.details.isWrite;
  }

  get isNested(): boolean {
    return this.binding.isNested;
  }

  /** With the namespace of its first subject, by which a rate limit may count it. */
  get call(): Call {
    return this.#callIn(this.details.subjects()[0]?.split('/')[1] ?? '');
  }

  /** The group of its first subject's type. */
  get rateLimitClass(): string | false | undefined {
    return this.details.isExempt ? false : this.details.subjects()[0]?.split(/[./]/, 1)[0];
  }

  estimateCost(): Cost {
    return this.details.cost;
  }

  /** Each ID in the message has a namespace of its own, so the call names none. */
  serve(): Promise<void> | undefined {
    return this.binding.serve(this.#callIn(''));
  }

  onEnd(listener: () => void): void {
    if (this.status) return listener();
    this.#listeners ??= [];
    this.#listeners.push(listener);
  }

  /** Only the first call counts. */
  end(status: ErrorCode | 'ok', failure?: string): void {
    if (this.status) return;
    this.status = status;
    this.failure = failure;
    for (const listener of this.#listeners ?? []) listener();
  }

  summary(): Summary {
    return { subjects: this.details.subjects(), namespace: undefined, status: this.status, wasDenied: false };
  }

  #callIn(namespace: string): Call {
    const { consistency = 'default' } = this.details;
    return { caller: { token: this.token, system: false }, namespace, consistency, account: this.account };
  }
}

/** Describes a call of the resource service. `header` gives its gRPC metadata, or its HTTP headers. */
export function describeResourceRpc(
  method: DescMethod,
  message: Message,
  bytes: number,
  header: (name: string) => string | undefined,
  registry: Registry | undefined,
): RpcDetails {
  return {
    method: method.name,
    token: header('x-consul-token') ?? '',
    consistency: header('x-consul-consistency-mode') === 'consistent' ? 'consistent' : 'default',
    isWrite: isWrite(method),
    cost: method.methodKind === 'unary' ? bytes : 'parked',
    subjects: () => subjectsOf(message, registry),
  };
}
