import { create } from '@bufbuild/protobuf';
import { ListRequestSchema } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import type { TypeDefinition } from '../../../gen/praetor/core/v1/type_definition_pb.js';
import { PraetorError, quote } from '../../lib/errors.js';
import { breakIn, compile, newViolation } from '../../modules/types/index.js';
import { typeFromWire } from '../../resource/service/wire.js';
import type { RemoteTypes } from '../resource/remote-types.js';

/** Checks all of a type's resources against its new rules. The server has time to check only some. */
export async function checkStored(remote: RemoteTypes, id: string, definition: TypeDefinition): Promise<void> {
  const known = remote.types.find(({ type, descriptorSet }) => typeFromWire(type) === id && descriptorSet.length > 0);
  if (!known) return;
  const { scope, message, descriptorSet } = known;
  const [old, next] = [compile({ ...definition, scope, message, descriptorSet }), compile({ ...definition, scope })];
  // The server says what is wrong with that.
  if (breakIn(old.schema, next.schema)) return;
  const tenancy = { namespace: scope === 'namespace' ? '*' : '' };
  for await (const resource of remote.list(create(ListRequestSchema, { type: known.type, tenancy }))) {
    const violation = resource.data && newViolation(old, next, resource.data.value);
    if (violation)
      throw new PraetorError(
        'failed_precondition',
        `${id} ${quote(resource.id?.name ?? '')} would be invalid: ${violation}`,
      );
  }
}
