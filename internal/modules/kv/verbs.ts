// Every KV verb, once: /v1/kv and /v1/txn both run these.

import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import { type Operation, OperationSchema, OutcomeSchema } from '../../../gen/praetor/kv/v1/commands_pb.js';
import type { Entry as EntryData } from '../../../gen/praetor/kv/v1/kv_pb.js';
import {
  defineCommand,
  defineExtensionPoint,
  PraetorError,
  type Resource,
  type ResourceKey,
  type Transaction,
  type View,
} from '../../../sdk/authoring.js';
import { mapResult, type Steps } from '../../lib/async/steps.js';
import { MAX_RESULTS } from '../txn/index.js';
import { Entry } from './entry.js';
import { ifLive, isLive } from './expiry.js';

/** The entries that a verb reports, or the reason why a compare or a lock refused it. */
export type Verdict = readonly Resource<EntryData>[] | string;

/** Says whether a session may take a key's lock now. It returns undefined if it knows no such session. */
export const lockArbiters =
  defineExtensionPoint<
    (tx: Transaction, session: string, key: Pick<ResourceKey, 'namespace' | 'name'>) => boolean | undefined
  >('kv.lockArbiters');

const TREE_PAGE = 256;

type Verb<V extends View, R = Verdict> = (view: V, op: Operation) => R;
type ReadVerb = Verb<View, Verdict | Steps<Verdict>>;
type WriteVerb = Verb<Transaction, Verdict | Steps<Verdict>>;

export const readVerbs = new Map<string, ReadVerb>(
  Object.entries<ReadVerb>({
    get: (view, op) => (mayRead(view, op) ? check(view, op, () => undefined) : readable(view, op)),
    'get-or-empty': (view, op) => readable(view, op),
    *'get-tree'(view, op) {
      const tree = { namespace: op.namespace, prefix: targetOf(op).name };
      view.authorizeList(Entry, tree);
      const entries: Resource<EntryData>[] = [];
      // One more than the limit is enough for the transaction to be refused.
      yield* view.scan(
        Entry,
        tree,
        (entry) => entries.length <= MAX_RESULTS && isLive(view, entry) && entries.push(entry),
      );
      return entries;
    },
    'check-index': (view, op) =>
      check(view, op, ({ modifyIndex }) =>
        BigInt(modifyIndex) === op.index
          ? undefined
          : `failed index check for key ${quoted(op)}, current modify index ${modifyIndex} != ${op.index}`,
      ),
    'check-session': (view, op) =>
      check(view, op, ({ data }) =>
        data.session === op.session
          ? undefined
          : `failed session check for key ${quoted(op)}, current session "${data.session}" != "${op.session}"`,
      ),
    'check-not-exists': (view, op) => (current(view, op) ? `key ${quoted(op)} exists` : []),
  }),
);

export const writeVerbs = new Map<string, WriteVerb>(
  Object.entries<WriteVerb>({
    set: (tx, op) => put(tx, op, current(tx, op)?.data),
    cas(tx, op) {
      const stored = current(tx, op);
      const fresh = BigInt(stored?.modifyIndex ?? 0) === op.index;
      return fresh ? put(tx, op, stored?.data) : `failed to set key ${quoted(op)}, index is stale`;
    },
    lock(tx, op) {
      const { session = '', lockIndex = 0n } = current(tx, op)?.data ?? {};
      if (!mayLock(tx, op)) return `failed to lock key ${quoted(op)} due to lock delay`;
      if (session !== '' && session !== op.session) return `failed to lock key ${quoted(op)}, lock is already held`;
      return put(tx, op, { session: op.session, lockIndex: session === '' ? lockIndex + 1n : lockIndex });
    },
    unlock(tx, op) {
      const stored = current(tx, op);
      if (stored?.data.session === sessionOf(op)) return put(tx, op, { lockIndex: stored.data.lockIndex });
      return `failed to unlock key ${quoted(op)}, lock isn't held, or is held by another session`;
    },
    delete: remove,
    'delete-cas'(tx, op) {
      const stored = current(tx, op);
      return !stored || BigInt(stored.modifyIndex) === op.index
        ? remove(tx, op)
        : `failed to delete key ${quoted(op)}, index is stale`;
    },
    *'delete-tree'(tx, { namespace, key }) {
      tx.demand({ kind: 'key', namespace: namespace || tx.namespace, name: key, access: 'write', subtree: true });
      if ((namespace || tx.namespace) === '*')
        throw new PraetorError('invalid_argument', 'a delete needs one namespace');
      for (let after: string | undefined; ; ) {
        // The keys are listed as the system, so that a key which the caller cannot see fails the delete and is not
        // skipped.
        const page = tx.system.list(Entry, { namespace, prefix: key, after, limit: TREE_PAGE });
        for (const { id } of page) {
          tx.delete(Entry, id);
          yield;
        }
        after = page[TREE_PAGE - 1]?.id.name;
        if (after === undefined) return [];
      }
    },
  }),
);

export function runVerb<V extends View, R>(verbs: ReadonlyMap<string, Verb<V, R>>, view: V, op: Operation): R {
  const verb = verbs.get(op.verb);
  if (!verb) throw new PraetorError('invalid_argument', `unknown KV verb ${JSON.stringify(op.verb)}`);
  return verb(view, op);
}

export const applyVerb = defineCommand({
  name: 'kv.apply',
  input: OperationSchema,
  output: OutcomeSchema,
  run: (tx, op) =>
    mapResult(runVerb(writeVerbs, tx, op), (verdict) => {
      const unchanged = (typeof verdict === 'string' ? undefined : verdict[0]?.modifyIndex) ?? tx.index - 1;
      return { done: typeof verdict !== 'string', index: tx.hasChanges ? tx.index : unchanged };
    }),
});

/** Unlocks all that a session holds in the transaction's namespace, or deletes it. Returns the keys. */
export function dropLocks(tx: Transaction, session: string, how: 'release' | 'delete'): string[] {
  return tx.list(Entry, { match: { index: 'session', value: session } }).map(({ id, data }) => {
    if (how === 'delete') tx.delete(Entry, id);
    else tx.write(Entry, { name: id.name, data: { ...data, session: '' } });
    return id.name;
  });
}

export function mayRead(view: View, { namespace, key }: Operation): boolean {
  return view.allows({ kind: 'key', namespace: namespace || view.namespace, name: key, access: 'read' });
}

function readable(view: View, op: Operation): Verdict {
  return [ifLive(view, view.getIfReadable(Entry, targetOf(op))) ?? []].flat();
}

function check(view: View, op: Operation, fault: (entry: Resource<EntryData>) => string | undefined): Verdict {
  const entry = ifLive(view, view.get(Entry, targetOf(op)));
  return entry ? (fault(entry) ?? [entry]) : `key ${quoted(op)} doesn't exist`;
}

/**
 * The entry that a write verb targets. Write access is checked first, so that a failed compare reveals nothing to an
 * unauthorized caller.
 */
function current(tx: View, op: Operation): Resource<EntryData> | undefined {
  tx.authorize(Entry, targetOf(op), 'write');
  return ifLive(tx, tx.system.get(Entry, targetOf(op)));
}

function put(
  tx: Transaction,
  op: Operation,
  { session, lockIndex }: Partial<Pick<EntryData, 'session' | 'lockIndex'>> = {},
): Verdict {
  const kept = op.keepsExpiration ? ifLive(tx, tx.system.get(Entry, targetOf(op))) : undefined;
  return [
    tx.write(Entry, {
      name: op.key,
      namespace: op.namespace,
      data: {
        value: op.value,
        flags: op.flags,
        session,
        lockIndex,
        expirationTime:
          op.ttlMs > 0 ? timestampFromMs(tx.now.getTime() + Math.ceil(op.ttlMs)) : kept?.data.expirationTime,
      },
    }),
  ];
}

function remove(tx: Transaction, op: Operation): Verdict {
  tx.delete(Entry, targetOf(op));
  return [];
}

function mayLock(tx: Transaction, op: Operation): boolean {
  const [session, key] = [sessionOf(op), { namespace: op.namespace || tx.namespace, name: op.key }];
  const verdicts = tx.extensions(lockArbiters).map((arbiter) => arbiter(tx.system, session, key));
  // Consul's clients match on this status and this exact message.
  if (verdicts.every((verdict) => verdict === undefined))
    throw new PraetorError('unknown', `invalid session ${JSON.stringify(session)}`);
  return !verdicts.includes(false);
}

function targetOf({ key, namespace }: Operation): { name: string; namespace: string } {
  if (key === '') throw new PraetorError('invalid_argument', 'Missing key name');
  return { name: key, namespace };
}

function sessionOf({ session }: Operation): string {
  if (session === '') throw new PraetorError('invalid_argument', 'missing session');
  return session;
}

function quoted({ key }: Operation): string {
  return JSON.stringify(key);
}
