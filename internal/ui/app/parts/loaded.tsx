import type { ComponentChildren, VNode } from 'preact';
import { ApiError, messageOf, savedToken } from '../api.js';
import type { Live } from '../live.js';
import { Empty, Link } from './page.js';

interface Props<T> {
  readonly live: Live<T>;
  readonly children: (value: T | undefined) => ComponentChildren;
}

/** Keeps the last answer on show through an outage, but not through a refusal. */
export function Loaded<T>({ live: { answer, error }, children }: Props<T>): VNode {
  const status = error instanceof ApiError ? error.status : 0;
  if (status === 401)
    return <Empty command='acl { enabled = true, default_policy = "deny" }'>ACLs are off. This turns them on:</Empty>;
  if (status === 403) {
    return (
      <p role="alert" class="notice critical">
        {savedToken() ? 'Your token was refused' : 'This needs a token'}: {messageOf(error)}.{' '}
        <Link page="login">{savedToken() ? 'Use another' : 'Log in'}</Link>
      </p>
    );
  }
  return (
    <>
      {error !== undefined && (
        <p role="alert" class="notice critical">
          {messageOf(error)} {answer && 'What follows may be out of date.'}
        </p>
      )}
      {answer?.headers.get('X-Consul-Results-Filtered-By-ACLs') === 'true' && (
        <p class="hint">Some items are hidden, since your token may not read them.</p>
      )}
      {answer ? children(answer.value) : error === undefined && <p role="status">Loading…</p>}
    </>
  );
}
