import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import { mapping } from '../lib/async/steps.js';
import type { Json } from '../lib/json/exact.js';
import { jsonList } from '../lib/json/list.js';
import type { ListOptions, ResourceType, View } from '../resource/contracts.js';
import type { Resource } from '../storage/resource.js';
import type { Reply } from './reply.js';

/**
 * A query route's reply: a JSON array with an item for each resource that `view.list` would return. A long one is read
 * and encoded in slices. `render` may read the view, and leaves a resource out by returning undefined.
 */
export function listReply<S extends DescMessage, Index extends string>(
  view: View,
  type: ResourceType<S, Index>,
  options: ListOptions<NoInfer<Index>>,
  render: (resource: Resource<MessageShape<S>>) => Json | undefined,
): Reply {
  const items: (Json | undefined)[] = [];
  const scanning = view.scan(type, options, (resource) => items.push(render(resource)));
  return { steps: mapping(scanning, () => ({ list: jsonList(items, (item) => item) })) };
}
