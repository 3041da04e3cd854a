import { create, type DescMessage, type Message, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import {
  type Item,
  ItemSchema,
  RequestSchema,
  type Response,
  type Response_Failure,
  Response_FailureSchema,
  ResponseSchema,
} from '../../../gen/praetor/txn/v1/txn_pb.js';
import { defineCommand, type ErrorCode, PraetorError, type View } from '../../../sdk/authoring.js';
import { type Steps, stepsOf } from '../../lib/async/steps.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { kindNamed, type OperationKind, operationKinds } from './kinds.js';

/** These are faults of the whole request, not of one operation. */
const FATAL: readonly ErrorCode[] = ['too_large', 'internal'];

// A few dozen get-tree operations would otherwise multiply a large tree into an answer that stalls the server.
export const MAX_RESULTS = 50_000;
const MAX_RESULT_BYTES = 64 * 2 ** 20;
const RESULTS_PER_STEP = 128;

type Perform = (kind: OperationKind, operation: Message) => ReturnType<OperationKind['write']>;

export const applyOperations = defineCommand({
  name: 'txn.apply',
  input: RequestSchema,
  output: ResponseSchema,
  *run(tx, { operations }) {
    const response = yield* runAll(tx, operations, (kind, op) =>
      kind.writes(op) ? kind.write(tx, op) : kind.read(tx, op),
    );
    if (response.failures.length > 0) tx.rollBack();
    return response;
  },
});

export function readingOperations(view: View, operations: readonly Item[]): Steps<Response> {
  return runAll(view, operations, (kind, operation) => kind.read(view, operation));
}

export function toItem(kind: string, schema: DescMessage, content: MessageInitShape<DescMessage>): Item {
  return create(ItemSchema, { kind, message: toBinary(schema, create(schema, content)) });
}

// It continues after a failure, since the answer lists all failures.
function* runAll(view: View, operations: readonly Item[], perform: Perform): Steps<Response> {
  const response = create(ResponseSchema);
  const denials: Response_Failure[] = [];
  let bytes = 0;
  for (const [position, item] of operations.entries()) {
    if (item.kind === '') continue;
    const kind = kindNamed(view.extensions(operationKinds), item.kind);
    try {
      const results = yield* stepsOf(perform(kind, fromBinary(kind.operation, item.message)));
      if (response.results.length + results.length > MAX_RESULTS) throw tooLarge(`${MAX_RESULTS} results`);
      for (const result of results) {
        const encoded = toItem(kind.name, kind.result, result);
        if (response.results.push(encoded) % RESULTS_PER_STEP === 0) yield;
        bytes += encoded.message.length;
        if (bytes > MAX_RESULT_BYTES) throw tooLarge(`${MAX_RESULT_BYTES} bytes`);
      }
    } catch (error) {
      if (!(error instanceof PraetorError) || FATAL.includes(error.code)) throw error;
      const failure = create(Response_FailureSchema, { position, reason: error.message });
      (error.code === 'permission_denied' ? denials : response.failures).push(failure);
    }
  }
  // Only the denials are reported, since other failures may be caused by them.
  if (denials.length > 0) return { ...response, results: [], failures: denials, denied: true };
  return response.failures.length > 0 ? { ...response, results: [] } : response;
}

function tooLarge(limit: string): PraetorError {
  return new PraetorError('too_large', `A transaction may return at most ${limit}: read a large tree with ?recurse`);
}
