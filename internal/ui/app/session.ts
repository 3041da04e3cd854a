// The token in use, and what has been typed under it and not saved.
import { scope } from './address.js';
import { Store } from './store.js';
import { connection } from './stream/link.js';

const [TOKEN, TOKENS_NAMESPACE] = ['praetor.token', 'praetor.namespace'];

export type Values = Readonly<Record<string, string>>;

export interface Draft {
  /** Only the fields that were changed. The others follow what is stored. */
  readonly edits: Values;
  /** What was stored when they began, and its version. */
  readonly original: Values;
  readonly base: number;
  /** After a save: the version that is shown until the saved one has arrived. */
  readonly replaced?: number | undefined;
  /** Nothing was typed since the save. */
  readonly isSaved?: boolean;
}

/** It lasts as long as the tab. */
export const token = new Store(sessionStorage.getItem(TOKEN) ?? '');

/** They are all of the token in use, and are in memory only. */
export const drafts = new Store<ReadonlyMap<string, Draft>>(new Map());

addEventListener('beforeunload', (event) => unsavedCount() > 0 && event.preventDefault());

export function unsavedCount(): number {
  return [...drafts.value.values()].filter(({ isSaved }) => !isSaved).length;
}

/** The key of a form's draft, in the present datacenter and namespace, whether or not the URL names them. */
export function draftKey(...names: readonly string[]): string {
  const { dc, ns } = scope();
  const remote = dc === connection.value.heartbeat?.datacenter ? '' : dc;
  return JSON.stringify([remote, ns || sessionStorage.getItem(TOKENS_NAMESPACE) || 'default', ...names]);
}

export function setDraft(key: string, draft: Draft | undefined): void {
  const next = new Map(drafts.value);
  if (draft) next.set(key, draft);
  else next.delete(key);
  drafts.set(next);
}

export function changeToken(secret: string, { keepsDrafts = false, namespace = '' } = {}): void {
  if (secret !== token.value && !keepsDrafts) drafts.set(new Map());
  if (secret) sessionStorage.setItem(TOKEN, secret);
  else sessionStorage.removeItem(TOKEN);
  sessionStorage.setItem(TOKENS_NAMESPACE, namespace);
  token.set(secret);
}
