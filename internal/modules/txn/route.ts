import { create } from '@bufbuild/protobuf';
import { type Item, ItemSchema, type Response } from '../../../gen/praetor/txn/v1/txn_pb.js';
import { defineRoute, PraetorError, type Reply, type Route, type Shape, shape } from '../../../sdk/authoring.js';
import { isJsonObject } from '../../lib/json/exact.js';
import { insideObject, jsonList } from '../../lib/json/list.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { kindNamed, type OperationKind, operationKinds } from './kinds.js';
import { applyOperations, readingOperations, toItem } from './run.js';

export interface TxnLimits {
  readonly maxOperations: number;
  readonly maxRequestBytes: number;
}

interface Parsed {
  readonly item: Item;
  readonly writes: boolean;
  readonly subject: string;
}

export function txnRoute({ maxOperations, maxRequestBytes }: TxnLimits): Route {
  return defineRoute({
    method: 'PUT',
    path: '/v1/txn',
    summary: 'Run several operations atomically',
    // Only its body says whether it writes, and what.
    rateLimitClass: false,
    bodyLimit: { bytes: maxRequestBytes, setting: 'limits.txn_max_req_len' },
    async handle(request) {
      const kinds = request.extensions(operationKinds);
      let parsed: Parsed[] | undefined;
      try {
        parsed = request.json(shape.list(operationShape(kinds)));
      } finally {
        const rateLimitClass = parsed?.some(({ item }) => item.kind === 'KV') ? 'kv' : 'catalog';
        const isWrite = parsed?.some(({ writes }) => writes) ?? true;
        request.chargeRateLimit(isWrite ? 'write' : 'read', parsed && rateLimitClass);
      }
      if (parsed.length > maxOperations) {
        const message = `Transaction contains too many operations (${parsed.length} > ${maxOperations})`;
        throw new PraetorError('too_large', `${message}: the limit is set by limits.txn_max_ops`);
      }
      request.audit({ subjects: parsed.map(({ subject }) => subject) });
      const operations = parsed.map(({ item }) => item);
      const response = parsed.some(({ writes }) => writes)
        ? await request.run(applyOperations, { operations })
        : await request.readInSlices((view) => readingOperations(view, operations));
      request.audit({ wasDenied: response.denied });
      return replyOf(response, kinds);
    },
  });
}

function operationShape(kinds: readonly OperationKind[]): Shape<Parsed> {
  const parserOf = (kind: OperationKind): Shape<Parsed | undefined> =>
    shape.optional((json, path) => {
      const operation = create(kind.operation, kind.parse(json, path));
      return {
        item: toItem(kind.name, kind.operation, operation),
        writes: kind.writes(operation),
        subject: `${kind.name}:${kind.describe?.(operation) ?? ''}`,
      };
    });
  const byKind = shape.object(Object.fromEntries(kinds.map((kind) => [kind.name, parserOf(kind)])));
  return (json, path) => {
    // Consul's Go client sends every kind that it knows, with null for all but one.
    const given = isJsonObject(json)
      ? Object.fromEntries(Object.entries(json).filter(([, value]) => value !== null))
      : json;
    const [first, second] = Object.values(byKind(given, path)).filter((parsed) => parsed !== undefined);
    if (second) throw new Error(`${path} holds more than one operation`);
    return first ?? { item: create(ItemSchema), writes: false, subject: '' };
  };
}

function replyOf({ results, failures }: Response, kinds: readonly OperationKind[]): Reply {
  if (failures.length > 0) {
    const Errors = failures.map(({ position, reason }) => ({ OpIndex: position, What: reason }));
    return { status: 409, json: { Results: null, Errors } };
  }
  const list = jsonList(results, (item) => {
    const kind = kindNamed(kinds, item.kind);
    return { [kind.name]: kind.render(fromBinary(kind.result, item.message)) };
  });
  return { list: insideObject(list, {}, 'Results', { Errors: null }) };
}
