/** How a reconcile ended, other than by being done (return nothing) or failing (throw). */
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

/** A failure that trying again cannot mend. It is logged, and only a change brings the resource back. */
export function terminal(reason: string): ReconcileResult {
  return { kind: 'terminal', reason };
}
