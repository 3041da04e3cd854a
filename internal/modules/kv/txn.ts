import { create, type MessageInitShape } from '@bufbuild/protobuf';
import { type Operation, OperationSchema, PairSchema } from '../../../gen/praetor/kv/v1/commands_pb.js';
import { EntrySchema } from '../../../gen/praetor/kv/v1/kv_pb.js';
import { PraetorError, shape } from '../../../sdk/authoring.js';
import { defineOperationKind } from '../txn/index.js';
import { entryJson } from './json.js';
import { readVerbs, runVerb, type Verdict, writeVerbs } from './verbs.js';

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
  read: (view, op) => resultsOf(op, runVerb(readVerbs, view, op)),
  write: (tx, op) => resultsOf(op, runVerb(writeVerbs, tx, op)),
  render: (pair) => entryJson(pair.key, pair.entry ?? create(EntrySchema), pair),
});

function resultsOf({ verb, key }: Operation, verdict: Verdict): MessageInitShape<typeof PairSchema>[] {
  if (typeof verdict === 'string') throw new PraetorError('aborted', verdict);
  if (verb === 'get-or-empty' && verdict.length === 0) return [{ key }];
  return verdict.map(({ id, data, createIndex, modifyIndex }) => ({
    key: id.name,
    entry: verb.startsWith('get') ? data : { ...data, value: new Uint8Array() },
    createIndex: BigInt(createIndex),
    modifyIndex: BigInt(modifyIndex),
  }));
}
