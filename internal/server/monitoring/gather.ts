import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import { messageOf } from '../../lib/errors.js';
import { type Method, statusOf } from '../../lib/grpc/calls.js';
import type { MonitoredServer } from './dependencies.js';

const TIMEOUT_MS = 3000;
/** gRPC's status code. */
const UNIMPLEMENTED = 12;

/** One server's answer. The times are on the asking server's clock, in milliseconds since 1970. */
export interface Gathered<T> {
  readonly name: string;
  readonly answer: T | undefined;
  /** Why there is no answer. */
  readonly error: string | undefined;
  /** It runs a release that lacks the RPC. */
  readonly isTooOld: boolean;
  readonly askedAt: number;
  readonly answeredAt: number;
}

/**
 * Serves an RPC to the other servers. Returns a function that asks this server and every other live one, and that
 * needs no leader.
 */
export function gathering<I extends DescMessage, O extends DescMessage>(
  { cluster, config, nodeId, clock }: MonitoredServer,
  method: Method<I, O>,
  own: (request: MessageShape<I>) => MessageShape<O>,
): (request: MessageShape<I>) => Promise<Gathered<MessageShape<O>>[]> {
  cluster.follow((joined) => joined?.rpc.handle(method, async (request) => own(request)));
  const ask = async (name: string, call: () => Promise<MessageShape<O>>): Promise<Gathered<MessageShape<O>>> => {
    const askedAt = clock.now().getTime();
    const outcome = await call().then(
      (answer) => ({ answer, error: undefined, isTooOld: false }),
      (error: unknown) => ({
        answer: undefined,
        error: messageOf(error),
        isTooOld: error instanceof Error && statusOf(error.cause).code === UNIMPLEMENTED,
      }),
    );
    return { name, ...outcome, askedAt, answeredAt: clock.now().getTime() };
  };
  return (request) => {
    const joined = cluster.value;
    const others = joined?.book.alive().filter(({ id }) => id !== nodeId);
    return Promise.all([
      ask(config.node.name, async () => own(request)),
      ...(others ?? []).flatMap(({ id, name }) =>
        joined ? ask(name, () => joined.rpc.call(id, method, request, TIMEOUT_MS)) : [],
      ),
    ]);
  };
}
