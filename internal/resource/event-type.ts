import { timestampMs } from '@bufbuild/protobuf/wkt';
import { ResourceEventSchema } from '../../gen/praetor/core/v1/resource_event_pb.js';
import { defineType } from './define.js';

/**
 * Something that happened to a resource. Those of one resource have its uid, in lower case, as the prefix of their
 * names. They are in its namespace, or else in "default".
 */
export const ResourceEvent = defineType({
  group: 'core',
  version: 'v1',
  kind: 'ResourceEvent',
  schema: ResourceEventSchema,
  scope: 'namespace',
  allowsFinalizers: false,
  authorizeFirst: true,
  shortNames: ['ev', 'events'],
  columns: [
    { name: 'Type', path: 'data.subject.type' },
    { name: 'About', path: 'data.subject.name' },
    { name: 'Warning', path: 'data.warning' },
    { name: 'Reason', path: 'data.reason' },
    { name: 'Count', path: 'data.count' },
    { name: 'Message', path: 'data.message' },
  ],
  indexes: { last_seen: ({ lastSeen }) => String(lastSeen ? timestampMs(lastSeen) : 0).padStart(16, '0') },
  validate(_, { generic }) {
    if (generic) throw new Error('only RecordEvent writes these');
  },
});
