import { defineModule, type Module } from '../../../sdk/authoring.js';
import { type TxnLimits, txnRoute } from './route.js';
import { applyOperations } from './run.js';

export { defineOperationKind } from './kinds.js';
export { MAX_RESULTS } from './run.js';

/** /v1/txn. It has no verbs of its own: other modules add theirs with `defineOperationKind`. */
export function txnModule(limits: TxnLimits): Module {
  return defineModule({ commands: [applyOperations], routes: [txnRoute(limits)] });
}
