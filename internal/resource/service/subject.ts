import { isMessage, type Message } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { decodeMessage } from '../../lib/protobuf/messages.js';
import type { Registry } from '../registry.js';
import { typeFromWire } from './wire.js';

/**
 * What a request to the resource service refers to, for the audit log: "TYPE/NAMESPACE/NAME", or a command's name and
 * then its `auditSubjects`. It includes no data.
 */
export function subjectsOf(request: Message | undefined, registry: Registry | undefined): string[] {
  if (isMessage(request, wire.TransactRequestSchema))
    return request.operations.flatMap(({ operation }) => subjectsOf(operation.value, registry));
  if (isMessage(request, wire.RunCommandRequestSchema)) return [request.name, ...subjectsOfCommand(request, registry)];
  if (isMessage(request, wire.ListRequestSchema) || isMessage(request, wire.WatchListRequestSchema))
    return [describe({ ...request, name: `${request.namePrefix}*` })];
  const { id, owner, resource } = (request ?? {}) as { id?: wire.ID; owner?: wire.ID; resource?: wire.Resource };
  const target = id ?? owner ?? resource?.id;
  return target ? [describe(target)] : [];
}

function subjectsOfCommand({ name, input }: wire.RunCommandRequest, registry: Registry | undefined): readonly string[] {
  try {
    const command = registry?.command(name);
    return command?.auditSubjects?.(decodeMessage(command.input, input)) ?? [];
  } catch {
    // The call itself reports an unknown command or a malformed input.
    return [];
  }
}

function describe({ type, tenancy, name }: Pick<wire.ID, 'type' | 'tenancy' | 'name'>): string {
  return `${typeFromWire(type)}/${tenancy?.namespace ?? ''}/${name}`;
}
