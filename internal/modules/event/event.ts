import { randomUUID } from 'node:crypto';
import {
  EventSchema,
  EventsRequestSchema,
  EventsResponseSchema,
  FiredEventSchema,
} from '../../../gen/praetor/event/v1/event_pb.js';
import {
  defineCommand,
  defineQuery,
  defineRunnable,
  defineType,
  PraetorError,
  type Resource,
} from '../../../sdk/authoring.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { orInvalid } from '../../lib/errors.js';
import { compilePattern } from '../../lib/text/regexp.js';
import { checkUuidName } from '../../lib/text/uuid.js';
import { onNode } from '../catalog/index.js';

export const EVENTS_KEPT = 256;
/** Consul's limit. Every agent is sent every event. */
const MAX_EVENT_BYTES = 512;

/** A message to the agents. */
export const Event = defineType({
  group: 'event',
  version: 'v1',
  kind: 'Event',
  schema: EventSchema,
  scope: 'partition',
  allowsFinalizers: false,
  authorizeFirst: true,
  validateName: checkUuidName,
  validate(data, { previous }) {
    const { name, payload, nodeFilter, serviceFilter, tagFilter } = data;
    if (previous && !sameData(previous.data, data)) throw new Error('an event cannot be changed');
    if (name === '' || name.startsWith('_')) throw new Error('an event needs a name, which cannot start with "_"');
    if (tagFilter && !serviceFilter) throw new Error('a tag filter needs a service filter');
    if (payload.length + Buffer.byteLength(name + nodeFilter + serviceFilter + tagFilter) > MAX_EVENT_BYTES)
      throw new PraetorError(
        'too_large',
        `an event's name, filters and payload are at most ${MAX_EVENT_BYTES} bytes together`,
      );
    for (const [what, source] of Object.entries({ node: nodeFilter, service: serviceFilter, tag: tagFilter }))
      if (source) orInvalid(`Invalid ${what} filter`, () => compilePattern(source));
  },
  authorize: ({ access, data }, authorizer) =>
    !data || authorizer.allows({ kind: 'event', namespace: '', name: data.name, access }),
});

export const fireEvent = defineCommand({
  name: 'event.fire',
  input: EventSchema,
  output: FiredEventSchema,
  run(tx, data) {
    const { id, createIndex } = tx.write(Event, { name: randomUUID(), data });
    return { id: id.name, data, index: createIndex };
  },
});

/** Oldest first. Those that are due to be deleted are left out already. */
export const eventsAfter = defineQuery({
  name: 'event.after',
  input: EventsRequestSchema,
  output: EventsResponseSchema,
  // An agent proves its identity by write access to its node. It gets all events, and applies ACLs to its own list.
  run: (view, { afterIndex, node }) => ({
    events: inOrder((view.allows(onNode(node, 'write')) ? view.system : view).list(Event))
      .slice(-EVENTS_KEPT)
      .filter(({ createIndex }) => createIndex > afterIndex)
      .map(({ id, data, createIndex }) => ({ id: id.name, data, index: createIndex })),
  }),
});

/** Deletes all but the latest events. A burst of events costs one pass over the list. */
export const retention = defineRunnable({
  name: 'event/retention',
  watches: [Event],
  async run({ client }) {
    const outdated = inOrder(await client.list(Event)).slice(0, -EVENTS_KEPT);
    await Promise.all(outdated.map(({ id }) => client.delete(Event, id)));
  },
});

function inOrder<T extends Resource>(events: T[]): T[] {
  return events.sort((a, b) => a.createIndex - b.createIndex);
}
