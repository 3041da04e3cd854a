import { isMessage, type Message } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { typeFromWire } from './wire.js';

/**
 * What a request to the resource service refers to, for the audit log: "TYPE/NAMESPACE/NAME" or a command's name. It
 * includes no data.
 */
export function subjectsOf(request: Message | undefined): string[] {
  if (isMessage(request, wire.TransactRequestSchema))
    return request.operations.flatMap(({ operation }) => subjectsOf(operation.value));
  if (isMessage(request, wire.RunCommandRequestSchema)) return [request.name];
  if (isMessage(request, wire.ListRequestSchema) || isMessage(request, wire.WatchListRequestSchema))
    return [describe({ ...request, name: `${request.namePrefix}*` })];
  const { id, owner, resource } = (request ?? {}) as { id?: wire.ID; owner?: wire.ID; resource?: wire.Resource };
  const target = id ?? owner ?? resource?.id;
  return target ? [describe(target)] : [];
}

function describe({ type, tenancy, name }: Pick<wire.ID, 'type' | 'tenancy' | 'name'>): string {
  return `${typeFromWire(type)}/${tenancy?.namespace ?? ''}/${name}`;
}
