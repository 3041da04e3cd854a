import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { type Entry, type Head, HeadSchema } from '../../../gen/praetor/raft/v1/log_pb.js';
import { PraetorError } from '../../lib/errors.js';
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
export function headIs(keys: Keys, head: Head): Guard {
  return holds(keys.head, head.epoch === 0 ? undefined : toBinary(HeadSchema, head));
}

export function putHead(keys: Keys, head: Head): Operation {
  return put(keys.head, toBinary(HeadSchema, head));
}

export function headAfter(head: Head, { number, batchId }: Entry): Head {
  return { ...head, number, batchId };
}

export function isAfter(a: Head, b: Head): boolean {
  return a.epoch > b.epoch || a.number > b.number;
}
