/** The result of a reconcile that neither finished (return nothing) nor failed (throw). */
export type ReconcileResult =
  | { readonly kind: 'after'; readonly ms: number }
  | { readonly kind: 'at'; readonly time: Date }
  | { readonly kind: 'terminal'; readonly reason: string };

/** Reconciles again after this many milliseconds, or sooner on a change. */
export function requeueAfter(ms: number): ReconcileResult {
  if (!Number.isFinite(ms)) throw new RangeError('requeueAfter needs a finite number of milliseconds');
  return { kind: 'after', ms };
}

/** Reconciles again at this time, or sooner on a change. */
export function requeueAt(time: Date): ReconcileResult {
  if (Number.isNaN(time.getTime())) throw new RangeError('requeueAt needs a valid date');
  return { kind: 'at', time };
}

/** A failure that a retry cannot fix. It is logged, and the resource is reconciled again only after it changes. */
export function terminal(reason: string): ReconcileResult {
  return { kind: 'terminal', reason };
}
