import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import {
  defineExtensionPoint,
  type ExtensionPoint,
  type Json,
  type Transaction,
  type View,
} from '../../../sdk/authoring.js';
import type { Steps } from '../../lib/async/steps.js';

/** One kind of operation in /v1/txn, such as "KV". To fail, `read` and `write` throw a `PraetorError`. */
export interface OperationKind<O extends DescMessage = DescMessage, R extends DescMessage = DescMessage> {
  /** The field that holds it in requests and in results. */
  readonly name: string;
  readonly operation: O;
  readonly result: R;
  parse(json: Json | undefined, path: string): MessageInitShape<O>;
  /** A transaction in which nothing writes is served like any other read. */
  writes(operation: MessageShape<O>): boolean;
  /** Its verb and its target, for the audit log. Never a value. */
  describe?(operation: MessageShape<O>): string;
  read(view: View, operation: MessageShape<O>): MessageInitShape<R>[] | Steps<MessageInitShape<R>[]>;
  write(tx: Transaction, operation: MessageShape<O>): MessageInitShape<R>[] | Steps<MessageInitShape<R>[]>;
  render(result: MessageShape<R>): Json;
}

export const operationKinds = defineExtensionPoint<OperationKind>('txn.operationKinds');

/** Adds a kind of operation to /v1/txn. List the result under a module's `extensions`. */
export function defineOperationKind<O extends DescMessage, R extends DescMessage>(
  kind: OperationKind<O, R>,
): ReturnType<ExtensionPoint<OperationKind>['add']> {
  return operationKinds.add(kind);
}

export function kindNamed(kinds: readonly OperationKind[], name: string): OperationKind {
  const kind = kinds.find((each) => each.name === name);
  if (!kind) throw new Error(`no module provides ${name} operations`);
  return kind;
}
