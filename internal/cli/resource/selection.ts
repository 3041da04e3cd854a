import type * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { type FlagValues, flag } from '../flags.js';
import type { RemoteType, RemoteTypes } from './remote-types.js';

export const selectionFlags = {
  prefix: flag.string('TEXT', 'Only names that start with this'),
  selector: flag.string('SELECTOR', "Only those with these labels, such as 'tier in (web, api), !canary'"),
  filter: flag.string('EXPRESSION', "Only those that match, such as 'data.flags == 7'"),
};

/** The fields that a list and a watch have in common. */
export function selectionOf(
  remote: RemoteTypes,
  { type, tenancy }: RemoteType,
  { prefix = '', selector = '', filter = '' }: FlagValues<typeof selectionFlags>,
  isWatch: boolean,
): Pick<wire.ListRequest, 'type' | 'tenancy' | 'namePrefix' | 'labelSelector' | 'filter'> {
  if (selector) remote.demandExtensions('-selector');
  if (filter && isWatch) remote.demandExtensions('a watch with -filter');
  return { type, tenancy, namePrefix: prefix, labelSelector: selector, filter };
}
