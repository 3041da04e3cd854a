// When a certificate is renewed: an agent's own, or a service's.

/** The date is checked this often, because a timer does not advance while its machine is suspended. */
export const LOOK_EVERY_MS = 60_000;

/** After 60 to 80% of its life, so that those which were signed together are not all renewed together. */
export function renewalTime(now: number, lifetimeMs: number): number {
  return now + lifetimeMs * (0.6 + Math.random() / 5);
}
