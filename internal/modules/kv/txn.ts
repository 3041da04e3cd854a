import { create, type MessageInitShape } from '@bufbuild/protobuf';
import { type Operation, OperationSchema, PairSchema } from '../../../gen/praetor/kv/v1/commands_pb.js';
import { EntrySchema } from '../../../gen/praetor/kv/v1/kv_pb.js';
import { PraetorError, shape } from '../../../sdk/authoring.js';
import { mapResult } from '../../lib/async/steps.js';
import { defineOperationKind } from '../txn/index.js';
import { entryJson } from './json.js';
import { mayRead, readVerbs, runVerb, type Verdict, writeVerbs } from './verbs.js';

const operationShape = shape.object({
  Verb: shape.string,
  Key: shape.string,
  Value: shape.bytes,
  Flags: shape.uint64,
  Index: shape.uint64,
  Session: shape.string,
  Namespace: shape.string,
  Partition: shape.string,
});

/** The "KV" operations of /v1/txn. */
export const kvOperations = defineOperationKind({
  name: 'KV',
  operation: OperationSchema,
  result: PairSchema,
  parse(json, path) {
    const { Verb, Key, Value, Flags, Index, Session, Namespace, Partition } = operationShape(json, path);
    if (Partition !== '' && Partition !== 'default') throw new Error(`${path}.Partition: there is only "default"`);
    return { verb: Verb, key: Key, value: Value, flags: Flags, index: Index, session: Session, namespace: Namespace };
  },
  writes: ({ verb }) => writeVerbs.has(verb),
  describe: ({ verb, namespace, key }) => `${verb}:${namespace}/${key}`,
  read: (view, op) =>
    mapResult(runVerb(readVerbs, view, op), (verdict) => {
      const results = resultsOf(op, verdict);
      return op.verb === 'get-or-empty' && results.length === 0 && mayRead(view, op) ? [{ key: op.key }] : results;
    }),
  write: (tx, op) => mapResult(runVerb(writeVerbs, tx, op), (verdict) => resultsOf(op, verdict)),
  render: (pair) => entryJson({ name: pair.key, namespace: pair.namespace }, pair.entry ?? create(EntrySchema), pair),
});

function resultsOf({ verb }: Operation, verdict: Verdict): MessageInitShape<typeof PairSchema>[] {
  if (typeof verdict === 'string') throw new PraetorError('aborted', verdict);
  return verdict.map(({ id, data, createIndex, modifyIndex }) => ({
    key: id.name,
    namespace: id.namespace,
    entry: verb.startsWith('get') ? data : { ...data, value: new Uint8Array() },
    createIndex: BigInt(createIndex),
    modifyIndex: BigInt(modifyIndex),
  }));
}
