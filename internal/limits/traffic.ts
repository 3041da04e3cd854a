import type { DescMethod, Message } from '@bufbuild/protobuf';
import type { Call } from '../resource/access.js';
import { isWrite } from '../resource/service/service.js';
import { subjectsOf } from '../resource/service/subject.js';
import type { Backlog } from './backlog.js';
import type { RateLimiter } from './rate-limiter.js';

/** The limits that all of an agent's endpoints share. A client agent has no rate limiter: its servers count. */
export interface Traffic {
  readonly backlog: Backlog;
  readonly rates: RateLimiter | undefined;
}

interface Rpc {
  readonly method: DescMethod;
  readonly request: Message;
  readonly bytes: number;
  readonly call: Call;
  readonly source: string;
}

/** Counts a call of the resource service, under the budget of its type's group. Returns what to call when it ends. */
export function admitRpc({ backlog, rates }: Traffic, { method, request, bytes, call, source }: Rpc): () => void {
  if (rates?.isActive) {
    const [, budget, namespace = ''] = /^([^./]*)[^/]*\/([^/]*)/.exec(subjectsOf(request)[0] ?? '') ?? [];
    rates.charge({ call: { ...call, namespace }, source, operation: method.name, budget, isWrite: isWrite(method) });
  }
  return method.methodKind === 'unary' ? backlog.enter(bytes) : backlog.park();
}
