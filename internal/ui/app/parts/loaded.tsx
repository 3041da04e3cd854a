import type { ComponentChildren, VNode } from 'preact';
import { useLayoutEffect } from 'preact/hooks';
import { messageOf, statusOf } from '../api.js';
import { type Live, readsStale } from '../live.js';
import { useOwnToken } from '../own-token.js';
import { restoreScroll } from '../scroll.js';
import { token, unsavedCount } from '../session.js';
import { useStore } from '../store.js';
import { connection } from '../stream/link.js';
import { Empty, Link } from './page.js';

interface Props<T> {
  readonly live: Live<T>;
  /** For a part of a page: what the token needs for it, such as 'operator = "read"'. A refusal is then only a hint. */
  readonly needs?: string;
  readonly children: (value: NoInfer<T> | undefined) => ComponentChildren;
}

/** Keeps the last answer on show through an outage, but not through a refusal. */
export function Loaded<T>({ live: { answer, error }, needs, children }: Props<T>): VNode {
  useLayoutEffect(restoreScroll, [answer]);
  const [status, isLeaderless] = [statusOf(error), useStore(readsStale)];
  if (status === 401 && needs) return <p class="hint">ACLs are off.</p>;
  if (status === 401)
    return (
      <Empty command='acl { enabled = true, default_policy = "deny" }'>
        ACLs are off. This in the servers' configuration turns them on:
      </Empty>
    );
  if (status === 403) return <Refusal error={error} needs={needs} />;
  return (
    <>
      {error !== undefined && !(isLeaderless && answer) && (
        <p role="alert" class="notice critical">
          {messageOf(error)} {answer && '(What follows may be out of date.)'}
        </p>
      )}
      {answer?.isFiltered && <p class="hint">Some items are hidden, since your token may not read them.</p>}
      {answer ? children(answer.value) : error === undefined && <Waiting />}
    </>
  );
}

function Waiting(): VNode {
  return <p role="status">{useStore(connection).failure ? 'This is shown once the agent answers.' : 'Loading…'}</p>;
}

function Refusal({ error, needs }: { error: unknown; needs: string | undefined }): VNode {
  const [secret, isExpired] = [useStore(token), statusOf(useOwnToken().error) === 403];
  const link = <Link page="login">{secret ? 'Use another token' : 'Log in'}</Link>;
  if (needs && !isExpired)
    return (
      <p class="hint">
        This needs a token with <code>{needs}</code>. {link}
      </p>
    );
  const kept = unsavedCount() > 0 ? ' Your unsaved changes are kept.' : '';
  const reason = !secret
    ? 'This needs a token.'
    : isExpired
      ? `Your token has expired, or was deleted.${kept}`
      : `${messageOf(error)}.`;
  return (
    <p role="alert" class="notice critical">
      {reason} {link}
    </p>
  );
}
