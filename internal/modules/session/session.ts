import { type Session as SessionData, SessionSchema } from '../../../gen/praetor/session/v1/session_pb.js';
import { defineType, PraetorError, type View } from '../../../sdk/authoring.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { invalid, orInvalid, quote } from '../../lib/errors.js';
import { checkUuidName } from '../../lib/text/uuid.js';
import { formatDuration, parseDuration } from '../../lib/time/duration.js';
import { Check, keyOnNode, NODE_CHECK_NAMESPACE, Node, nodeKey, oneOf, requireNode } from '../catalog/index.js';

const DEFAULT_LOCK_DELAY_MS = 15_000;
const LONGEST_TTL_MS = 24 * 3_600_000;

/** A session holds locks. It ends when its node is removed, one of its checks fails, or its TTL runs out. */
export const Session = defineType({
  group: 'session',
  version: 'v1',
  kind: 'Session',
  schema: SessionSchema,
  scope: 'namespace',
  columns: [
    { name: 'Node', path: 'data.node' },
    { name: 'TTL', path: 'data.ttl' },
  ],
  allowsFinalizers: false,
  authorizeFirst: true,
  indexes: {
    node: ({ node }) => nodeKey(node),
    check: (data) => [...new Set(checkIdsOf(data).map((id) => keyOnNode(data.node, id)))],
  },
  validateName: checkUuidName,
  mutate: (data, { previous, view }) => ({
    ...data,
    // A rule names the node in the letter case that the catalog has.
    node: (!previous && view.get(Node, nodeKey(data.node))?.data.name) || data.node,
    behavior: data.behavior || 'release',
    lockDelayMs: data.lockDelayMs ?? DEFAULT_LOCK_DELAY_MS,
  }),
  authorize: ({ key, access, data }, authorizer) =>
    !data || authorizer.allows({ kind: 'session', namespace: key.namespace, name: data.node, access }),
});

/** The type as one server runs it, with that server's shortest TTL. */
export function limitedSession(shortestTtlMs: number): typeof Session {
  return {
    ...Session,
    validate(data, { key, previous, view, generic }) {
      if (previous && !sameData(previous.data, data)) throw new Error('a session cannot be changed');
      if (previous) return;
      oneOf('Behavior', data.behavior, ['release', 'delete']);
      if (!(Number(data.lockDelayMs) >= 0 && Number.isFinite(data.lockDelayMs)))
        throw new Error('LockDelay cannot be negative');
      const ttlMs = orInvalid('Invalid Session TTL', () => ttlOf(data));
      if (ttlMs !== 0 && (ttlMs < shortestTtlMs || ttlMs > LONGEST_TTL_MS)) {
        const range = `${formatDuration(shortestTtlMs)} and ${formatDuration(LONGEST_TTL_MS)}`;
        // Consul's clients match on this status and the start of this message.
        throw new PraetorError(
          generic ? 'invalid_argument' : 'unknown',
          `Invalid Session TTL ${quote(data.ttl)}: it must be between ${range}`,
        );
      }
      requireNode(view, data.node);
      for (const id of checkIdsOf(data)) checkIsUp(view, key.namespace, data.node, id);
    },
  };
}

/** In milliseconds. 0 is none. */
export function ttlOf({ ttl }: SessionData): number {
  return ttl === '' ? 0 : parseDuration(ttl);
}

function checkIdsOf({ checks, nodeChecks, serviceChecks }: SessionData): string[] {
  return [...checks, ...nodeChecks, ...serviceChecks];
}

function checkIsUp(view: View, namespace: string, node: string, id: string): void {
  const name = keyOnNode(node, id);
  const ofNode = view.get(Check, { namespace: NODE_CHECK_NAMESPACE, name });
  const check = view.get(Check, { namespace, name }) ?? (ofNode?.data.serviceId ? undefined : ofNode);
  if (!check) throw invalid(`Missing check ${quote(id)} registration on the node ${quote(node)}`);
  if (check.data.status === 'critical') throw invalid(`Check ${quote(check.data.id)} is in critical state`);
}
