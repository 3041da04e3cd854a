// What sessions mean for keys. All of it happens in the transaction that ends the session.
import { LockDelaySchema } from '../../../gen/praetor/session/v1/session_pb.js';
import { defineController, defineReaction, defineType, requeueAt } from '../../../sdk/authoring.js';
import { Check, Node } from '../catalog/index.js';
import { dropLocks, lockArbiters } from '../kv/index.js';
import { Session } from './session.js';

const LONGEST_LOCK_DELAY_MS = 60_000;

/** Keeps a key from being locked while its last holder may not yet have noticed that its session ended. */
export const LockDelay = defineType({
  group: 'session',
  version: 'v1',
  kind: 'LockDelay',
  schema: LockDelaySchema,
  scope: 'namespace',
  allowsFinalizers: false,
  authorizeFirst: true,
  validateName() {},
  validate(_, { generic, caller, previous }) {
    if (generic && !(previous && caller.system)) throw new Error('only the end of a session starts a lock delay');
  },
  validateDelete({ data }, { caller, now }) {
    if (!caller.system && data.until > now.getTime()) throw new Error('a lock delay cannot be cut short');
  },
  authorize: ({ key: { namespace, name }, access }, authorizer) =>
    authorizer.allows({ kind: 'key', namespace, name, access }),
});

export const lockArbiter = lockArbiters.add((tx, session, key) => {
  if (!tx.get(Session, { namespace: key.namespace, name: session })) return undefined;
  return (tx.get(LockDelay, key)?.data.until ?? 0) <= tx.now.getTime();
});

export const freeKeys = defineReaction({
  to: Session,
  run(tx, before, after) {
    if (!before || after) return;
    const { behavior, lockDelayMs = 0 } = before.data;
    const until = tx.now.getTime() + Math.min(lockDelayMs, LONGEST_LOCK_DELAY_MS);
    for (const name of dropLocks(tx, before.id.name, behavior === 'delete' ? 'delete' : 'release'))
      if (lockDelayMs > 0) tx.write(LockDelay, { name, data: { until } });
  },
});

export const endWithNode = defineReaction({
  to: Node,
  run(tx, before, after) {
    if (!before || after) return;
    const match = { index: 'node', value: before.id.name } as const;
    for (const { id } of tx.list(Session, { namespace: '*', match })) tx.delete(Session, id);
  },
});

export const endWithCheck = defineReaction({
  to: Check,
  run(tx, before, after) {
    if (!before || before.data.status === 'critical' || (after && after.data.status !== 'critical')) return;
    const namespace = before.data.serviceId ? before.id.namespace : '*';
    for (const { id } of tx.list(Session, { namespace, match: { index: 'check', value: before.id.name } }))
      tx.delete(Session, id);
  },
});

export const lockDelayReaper = defineController({
  name: 'session/lock-delay',
  for: LockDelay,
  async reconcile({ resource: { id, version, data }, client, clock }) {
    const latest = clock.now().getTime() + LONGEST_LOCK_DELAY_MS;
    // The clock has been set back, and the key must not wait for it to catch up.
    if (data.until > latest) return void (await client.write(LockDelay, { ...id, version, data: { until: latest } }));
    if (data.until > clock.now().getTime()) return requeueAt(new Date(Math.ceil(data.until)));
    return await client.delete(LockDelay, { ...id, version });
  },
});
