import { randomUUID } from 'node:crypto';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { CreationSchema, SessionIdSchema, StoredSessionSchema } from '../../../gen/praetor/session/v1/session_pb.js';
import { type Command, defineCommand, shape } from '../../../sdk/authoring.js';
import { invalid, quote } from '../../lib/errors.js';
import { converted, lenient } from '../../lib/json/shape.js';
import { isUuid } from '../../lib/text/uuid.js';
import { defineOperationKind } from '../txn/index.js';
import type { Expiry } from './expiry.js';
import { Session } from './session.js';

export type Renewal = Command<typeof SessionIdSchema, typeof StoredSessionSchema>;

export const createSession = defineCommand({
  name: 'session.create',
  input: CreationSchema,
  output: SessionIdSchema,
  run: (tx, { session = {}, namespace }) => ({
    id: tx.write(Session, { name: randomUUID(), namespace, data: session }).id.name,
  }),
});

export const destroySession = defineCommand({
  name: 'session.destroy',
  input: SessionIdSchema,
  output: EmptySchema,
  run(tx, { id, namespace }) {
    tx.delete(Session, { name: id, namespace });
    return {};
  },
});

/**
 * A renewal stores nothing. It is a command so that it runs on the leader, and is answered only once leadership is
 * confirmed.
 */
export function renewal(expiry: Expiry): Renewal {
  return defineCommand({
    name: 'session.renew',
    input: SessionIdSchema,
    output: StoredSessionSchema,
    changesNothing: true,
    run(tx, { id }) {
      tx.authorize(Session, id, 'write');
      const session = tx.system.get(Session, id);
      if (!session) return {};
      expiry.renew(session);
      return { ...session, id, namespace: session.id.namespace };
    },
  });
}

const operationShape = converted(
  shape.object({ Verb: shape.string, Session: lenient({ ID: shape.string, Namespace: shape.string }) }),
  ({ Verb, Session }) => {
    if (Verb !== 'delete') throw invalid(`unknown Session verb ${quote(Verb)}: the only one is "delete"`);
    return { id: parseSessionId(Session.ID), namespace: Session.Namespace };
  },
);

/** The "Session" operation of /v1/txn. */
export const sessionOperations = defineOperationKind({
  name: 'Session',
  operation: SessionIdSchema,
  result: EmptySchema,
  parse: operationShape,
  writes: () => true,
  read: () => [],
  write(tx, operation) {
    destroySession.run(tx, operation);
    return [];
  },
  render: () => null,
});

export function parseSessionId(text: string): string {
  if (!isUuid(text)) throw invalid(text === '' ? 'Missing session' : `the session ID ${quote(text)} is not a UUID`);
  return text.toLowerCase();
}
