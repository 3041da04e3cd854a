import { create, toBinary } from '@bufbuild/protobuf';
import { type Head, HeadSchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import { PraetorError } from '../../lib/errors.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import type { LogHead } from '../replicated/log.js';
import { type Guard, holds, type Keys, type Operation, put } from './keys.js';

/** Raise this with any change to what is in etcd that an older server would misread. */
export const FORMAT = 1;

/** Before the first leader there is no head, which reads as epoch 0. */
export function decodeHead(bytes: Uint8Array | undefined): Head {
  const head = bytes ? fromBinary(HeadSchema, bytes) : create(HeadSchema);
  if (head.format <= FORMAT) return head;
  throw new PraetorError(
    'failed_precondition',
    `a newer Praetor wrote the data in etcd (format ${head.format}): upgrade Praetor`,
  );
}

/** Holds only if nobody has committed or taken the lead since this head. */
export function headIs(keys: Keys, head: LogHead): Guard {
  return holds(keys.head, head.epoch === 0 ? undefined : encodeHead(head));
}

export function putHead(keys: Keys, head: LogHead): Operation {
  return put(keys.head, encodeHead(head));
}

// The guard compares bytes, so every release must encode a head in the same way.
function encodeHead({ epoch, term, leader, number, batchId }: LogHead): Uint8Array {
  return toBinary(HeadSchema, create(HeadSchema, { format: FORMAT, epoch, term, leader, number, batchId }));
}
