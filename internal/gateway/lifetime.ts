import type { HttpResponse } from './messages.js';

/** It aborts when the client has gone, or the agent is stopping. */
export function lifetimeOf(response: HttpResponse, draining: AbortSignal): AbortController {
  const lifetime = new AbortController();
  const end = (): void => lifetime.abort();
  if (draining.aborted || response.destroyed) end();
  draining.addEventListener('abort', end, { signal: lifetime.signal });
  response.once('close', end);
  return lifetime;
}
