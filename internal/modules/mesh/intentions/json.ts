import type { MessageInitShape } from '@bufbuild/protobuf';
import type { IntentionChangeSchema } from '../../../../gen/praetor/mesh/v1/calls_pb.js';
import { Source_PermissionSchema } from '../../../../gen/praetor/mesh/v1/entries_pb.js';
import { type Shape, shape } from '../../../../sdk/authoring.js';
import type { Steps } from '../../../lib/async/steps.js';
import { sorting } from '../../../lib/collections/sort.js';
import { filterParam, selector } from '../../../lib/filter/selectors.js';
import { type JsonObject, withoutEmpty } from '../../../lib/json/exact.js';
import { converted } from '../../../lib/json/shape.js';
import { compareNative } from '../../../lib/text/byte-order.js';
import { echoed, noPeer, partition } from '../../catalog/index.js';
import { messageJson, messageShape } from '../entries/codec.js';
import type { Intention } from './calls.js';

const { string } = shape;

export const changeShape = converted(
  shape.object({
    SourceNS: string,
    SourceName: string,
    SourceType: string,
    DestinationNS: string,
    DestinationName: string,
    Action: string,
    Permissions: shape.list(messageShape(Source_PermissionSchema)),
    Description: string,
    Meta: shape.map(string),
    SourcePartition: partition,
    DestinationPartition: partition,
    SourcePeer: noPeer,
    SourceSamenessGroup: noPeer,
    ...Object.fromEntries(
      'ID Precedence CreatedAt UpdatedAt Hash DefaultAddr DefaultPort CreateIndex ModifyIndex'
        .split(' ')
        .map((name) => [name, echoed]),
    ),
  }),
  (given) => ({
    destination: { name: given.DestinationName, namespace: given.DestinationNS },
    source: {
      name: given.SourceName,
      namespace: given.SourceNS,
      type: given.SourceType,
      action: given.Action,
      permissions: given.Permissions,
      description: given.Description,
      legacyMeta: given.Meta,
    },
  }),
) satisfies Shape<MessageInitShape<typeof IntentionChangeSchema>>;

const texts = 'ID Description SourceNS SourceName DestinationNS DestinationName SourceType Action'.split(' ');

export const intentionFilter = filterParam(
  selector.struct({
    ...Object.fromEntries(texts.map((name) => [name, selector.string])),
    Meta: selector.map(selector.string),
    Precedence: selector.number,
  }),
);

export function intentionJson({ entry, destination, source }: Intention): JsonObject {
  return {
    ...withoutEmpty({ ID: source.legacyId, Description: source.description }),
    SourceNS: source.namespace,
    SourceName: source.name,
    DestinationNS: destination.namespace,
    DestinationName: destination.name,
    SourceType: source.type,
    ...withoutEmpty({
      Action: source.action,
      Permissions: source.permissions.map((permission) => messageJson(Source_PermissionSchema, permission)),
      Meta: { ...entry.data.meta, ...source.legacyMeta },
      CreatedAt: source.legacyCreateTime,
      UpdatedAt: source.legacyUpdateTime,
    }),
    Precedence: source.precedence,
    CreateIndex: entry.createIndex,
    ModifyIndex: entry.modifyIndex,
  };
}

/** From the highest precedence, and then by source and destination. */
export function sortingIntentions(intentions: readonly Intention[]): Steps<Intention[]> {
  return sorting(
    intentions,
    (a, b) =>
      b.source.precedence - a.source.precedence ||
      compareNative(a.source.namespace, b.source.namespace) ||
      compareNative(a.source.name, b.source.name) ||
      compareNative(a.destination.namespace, b.destination.namespace) ||
      compareNative(a.destination.name, b.destination.name),
  );
}
