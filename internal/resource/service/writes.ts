import type { DescMessage, MessageInitShape } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { mapResult } from '../../lib/async/steps.js';
import { invalid, orInvalid, PraetorError, quote } from '../../lib/errors.js';
import { decodeMessage, encodeMessage } from '../../lib/protobuf/messages.js';
import type { Transaction } from '../contracts.js';
import { defineCommand } from '../define.js';
import { describeKey } from '../naming.js';
import { refuseAsync } from '../synchronous.js';
import { DraftTransaction } from '../transaction.js';
import { parseId, parseVersion, parseWrite, required } from './requests.js';
import { resourceToWire, typeToWire } from './wire.js';

const MAX_OPERATIONS = 1024;
const ULID = /^[0-7][0-9A-HJKMNP-TV-Z]{25}$/i;

export const write = defineCommand({
  name: 'resource.write',
  input: wire.WriteRequestSchema,
  output: wire.WriteResponseSchema,
  run: (tx, request) => ({ resource: writeOne(generic(tx), request) }),
});

export const writeStatus = defineCommand({
  name: 'resource.write-status',
  input: wire.WriteStatusRequestSchema,
  output: wire.WriteStatusResponseSchema,
  run(tx, request) {
    checkFence(generic(tx), request.fence);
    const [type, id] = parseId(generic(tx), request.id, 'id');
    required(id.uid, 'id.uid');
    const status = required(request.status, 'status');
    if (!ULID.test(required(status.observedGeneration, 'status.observed_generation'))) {
      throw invalid("status.observed_generation must be a resource's generation");
    }
    if (status.updatedAt) throw invalid('status.updated_at is set by the server, and cannot be written');
    const target = { ...id, version: parseVersion(request.version) };
    return { resource: resourceToWire(generic(tx).replaceStatus(type, target, request.key, status), type) };
  },
});

export const remove = defineCommand({
  name: 'resource.delete',
  input: wire.DeleteRequestSchema,
  output: wire.DeleteResponseSchema,
  run(tx, request) {
    deleteOne(generic(tx), request);
    return { index: indexOf(tx) };
  },
});

export const transact = defineCommand({
  name: 'resource.transact',
  input: wire.TransactRequestSchema,
  output: wire.TransactResponseSchema,
  run(tx, { operations, fence, dryRun }) {
    checkFence(generic(tx), fence);
    if (operations.length > MAX_OPERATIONS) {
      throw new PraetorError(
        'too_large',
        `a transaction has at most ${MAX_OPERATIONS} operations, not ${operations.length}`,
      );
    }
    const resources: wire.Resource[] = [];
    for (const [position, { operation }] of operations.entries()) {
      try {
        if (operation.case === 'write') resources.push(writeOne(generic(tx), operation.value));
        else deleteOne(generic(tx), required(operation.value, 'a write or a delete'));
      } catch (cause) {
        if (!(cause instanceof PraetorError)) throw cause;
        throw new PraetorError(cause.code, `operations[${position}]: ${cause.message}`, { cause });
      }
    }
    if (dryRun) tx.rollBack();
    return { resources, index: indexOf(tx) };
  },
});

export const runCommand = defineCommand({
  name: 'resource.run-command',
  input: wire.RunCommandRequestSchema,
  output: wire.RunCommandResponseSchema,
  run(tx, { name, input, fence }) {
    const { registry, draft } = generic(tx).source;
    const command = registry.findCommand(name);
    if (!command) throw invalid(`no module on the server has the command ${quote(name)}`);
    if (!command.allowsRemoteCalls)
      throw invalid(
        `the command ${name} cannot be called from another process: its definition lacks allowsRemoteCalls`,
      );
    checkFence(generic(tx), fence);
    const given = orInvalid(`the input is not a valid ${command.input.name}`, () =>
      decodeMessage(command.input, input),
    );
    return mapResult(refuseAsync(command.run(tx, given), 'a command'), (output: MessageInitShape<DescMessage>) => ({
      output: encodeMessage(command.output, output),
      index: indexOf(tx),
      changedTypes: draft.changedTypes.map(typeToWire),
    }));
  },
});

function writeOne(tx: DraftTransaction, request: wire.WriteRequest): wire.Resource {
  checkFence(tx, request.fence);
  const [type, input] = parseWrite(tx, request.resource);
  return resourceToWire(tx.write(type, input), type);
}

function deleteOne(tx: DraftTransaction, request: wire.DeleteRequest): void {
  checkFence(tx, request.fence);
  const [type, id] = parseId(tx, request.id, 'id');
  tx.delete(type, { ...id, version: parseVersion(request.version) }, true);
}

function checkFence(tx: DraftTransaction, fence: wire.ID | undefined): void {
  if (!fence) return;
  const [type, id] = parseId(tx, fence, 'fence');
  required(id.uid, 'fence.uid');
  if (!tx.get(type, id))
    throw new PraetorError('failed_precondition', `fenced: ${describeKey(id)} no longer has that uid`);
}

function indexOf(tx: Transaction): bigint {
  return BigInt(tx.hasChanges ? tx.index : 0);
}

// These commands serve every type, so they need transaction methods that the SDK does not expose.
function generic(tx: Transaction): DraftTransaction {
  if (!(tx instanceof DraftTransaction)) throw new Error("a generic command needs the platform's transaction");
  return tx;
}
