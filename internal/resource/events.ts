// Records events about resources, merges their repeats, and bounds their number.
import { createHash } from 'node:crypto';
import { timestampFromDate, timestampMs } from '@bufbuild/protobuf/wkt';
import type { RecordEventRequest } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { PraetorError, shortened, violating } from '../lib/errors.js';
import { wholeIndexPrefix } from '../storage/index-keys.js';
import type { ResourceId } from '../storage/resource.js';
import { AccessChecker } from './access-checker.js';
import type { ResourceType } from './contracts.js';
import { ResourceEvent } from './event-type.js';
import { DEFAULT, describeKey } from './naming.js';
import type { Registry } from './registry.js';
import type { DraftTransaction } from './transaction.js';

export const EVENT_LIFETIME_MS = 3_600_000;
export const MAX_EVENTS_OF_ONE = 20;
export const MAX_EVENTS = 10_000;
const MAX_MESSAGE_LENGTH = 1024;
const REASON = /^[A-Za-z]\w{0,63}$/;

/** The type as a server has it. An event may be read by whoever may read its subject, and deleted by whoever may write that. */
export function guardedEvents(registryOf: () => Registry): typeof ResourceEvent {
  return {
    ...ResourceEvent,
    authorize({ data, access }, authorizer) {
      // The name of an event that does not exist says nothing.
      if (!data?.subject) return access === 'read';
      const { type: id, namespace, name } = data.subject;
      const registry = registryOf();
      const type = registry.find(id);
      if (!type) return authorizer.allows({ kind: id, namespace, name, access });
      const [checker, key] = [new AccessChecker(authorizer), { type: id, partition: DEFAULT, namespace, name }];
      const subject = registry.committed?.get(type, { ...key, uid: data.subject.uid })?.data;
      // A type's own hook may need the data to decide, and that is gone.
      if (!subject && type.authorize) return authorizer.allows({ kind: 'operator', namespace: '', name: '', access });
      return access === 'read' ? checker.mayRead(type, key, subject) : checker.mayWriteStatus(type, key, subject);
    },
  };
}

export function addEvent(
  tx: DraftTransaction,
  type: ResourceType,
  target: ResourceId,
  request: RecordEventRequest,
): void {
  const {
    system,
    now,
    source: { state },
  } = tx;
  const about = system.get(type, target);
  tx.viewer.checker.demandStatus(type, target, about?.data);
  if (!about)
    throw new PraetorError('not_found', `${describeKey(target)} does not exist${target.uid && ' with that uid'}`);
  if (type.id === ResourceEvent.id) throw violating({ field: 'id.type', description: 'an event cannot have events' });
  const { reason, warning } = request;
  if (!REASON.test(reason)) throw violating({ field: 'reason', description: 'it is one word, such as "RolledBack"' });
  const [message, source] = [shortened(request.message, MAX_MESSAGE_LENGTH), shortened(request.source, 128)].map(
    (text) => text.toWellFormed(),
  );
  const { uid, namespace: own, name: subjectName } = about.id;
  const [namespace, prefix] = [own || DEFAULT, uid.toLowerCase()];
  const name = `${prefix}-${createHash('sha256')
    .update(JSON.stringify([reason, message, warning, source]))
    .digest('hex')
    .slice(0, 16)}`;
  const earlier = system.get(ResourceEvent, { namespace, name })?.data;
  if (!earlier) {
    const lastSeenOf = ({ data }: (typeof others)[number]): number => (data.lastSeen ? timestampMs(data.lastSeen) : 0);
    const others = system.list(ResourceEvent, { namespace, prefix });
    const newestFirst = others.toSorted((a, b) => lastSeenOf(b) - lastSeenOf(a) || b.version - a.version);
    for (const { id } of newestFirst.slice(MAX_EVENTS_OF_ONE - 1)) system.delete(ResourceEvent, id);
    const oldest: ResourceId[] = [];
    const surplus = state.countOf(ResourceEvent.id) - (MAX_EVENTS - 1);
    if (surplus > 0)
      state.scan(wholeIndexPrefix(ResourceEvent.id, 'last_seen'), undefined, ({ id }) => oldest.push(id) < surplus);
    for (const id of oldest) system.delete(ResourceEvent, id);
  }
  const data = {
    subject: { type: type.id, namespace: own, name: subjectName, uid },
    reason,
    message,
    warning,
    source,
    count: Math.min((earlier?.count ?? 0) + (request.count || 1), 2 ** 32 - 1),
    firstSeen: earlier?.firstSeen ?? timestampFromDate(now),
    lastSeen: timestampFromDate(now),
  };
  system.write(ResourceEvent, { namespace, name, data });
}
