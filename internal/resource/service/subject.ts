import { isMessage, type Message } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { typeFromWire } from './wire.js';

const MOST_NAMED = 16;

/** What a request of the resource service is about, as "TYPE/NAMESPACE/NAME". It shows none of the data. */
export function subjectOf(request: Message | undefined): string {
  if (isMessage(request, wire.TransactRequestSchema)) {
    const named = request.operations.slice(0, MOST_NAMED).map(({ operation }) => subjectOf(operation.value));
    return named.join(' ') + (request.operations.length > MOST_NAMED ? ' …' : '');
  }
  if (isMessage(request, wire.ListRequestSchema) || isMessage(request, wire.WatchListRequestSchema))
    return describe({ ...request, name: `${request.namePrefix}*` });
  const { id, owner, resource } = (request ?? {}) as { id?: wire.ID; owner?: wire.ID; resource?: wire.Resource };
  const target = id ?? owner ?? resource?.id;
  return target ? describe(target) : '';
}

function describe({ type, tenancy, name }: Pick<wire.ID, 'type' | 'tenancy' | 'name'>): string {
  return `${typeFromWire(type)}/${tenancy?.namespace ?? ''}/${name}`;
}
