import type { DescMessage, MessageInitShape } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { atOnce, mapResult, type Steps } from '../../lib/async/steps.js';
import { invalid, orInvalid, PraetorError, quote, violating } from '../../lib/errors.js';
import { decodeMessage, encodeMessage } from '../../lib/protobuf/messages.js';
import { compactMap, NONE } from '../../storage/resource.js';
import type { Transaction } from '../contracts.js';
import { defineCommand } from '../define.js';
import { addEvent } from '../events.js';
import { finalizersOf } from '../finalizers.js';
import { describeKey } from '../naming.js';
import { refuseAsync } from '../synchronous.js';
import { asDraft, type DraftTransaction } from '../transaction.js';
import { applying, parsePatch } from './merges.js';
import { parseId, parseOwner, parseVersion, parseWrite, required } from './requests.js';
import { DELETE_POLICIES, resourceToWire, typeToWire } from './wire.js';

const MAX_OPERATIONS = 1024;
const ULID = /^[0-7][0-9A-HJKMNP-TV-Z]{25}$/i;

export const write = defineCommand({
  name: 'resource.write',
  input: wire.WriteRequestSchema,
  output: wire.WriteResponseSchema,
  run: (tx, request) => ({ resource: writeOne(asDraft(tx), request) }),
});

export const writeStatus = defineCommand({
  name: 'resource.write-status',
  input: wire.WriteStatusRequestSchema,
  output: wire.WriteStatusResponseSchema,
  run(tx, request) {
    checkFence(asDraft(tx), request.fence);
    const [type, id] = parseId(asDraft(tx), request.id, 'id');
    required(id.uid, 'id.uid');
    const status = required(request.status, 'status');
    if (!ULID.test(required(status.observedGeneration, 'status.observed_generation'))) {
      throw invalid("status.observed_generation must be a resource's generation");
    }
    if (status.updatedAt) throw invalid('status.updated_at is set by the server, and cannot be written');
    const target = { ...id, version: parseVersion(request.version) };
    return { resource: resourceToWire(asDraft(tx).replaceStatus(type, target, request.key, status), type) };
  },
});

export const remove = defineCommand({
  name: 'resource.delete',
  input: wire.DeleteRequestSchema,
  output: wire.DeleteResponseSchema,
  *run(tx, request) {
    const finalizers = yield* deleteOne(asDraft(tx), request);
    return { index: indexOf(tx), finalizers };
  },
});

export const patch = defineCommand({
  name: 'resource.patch',
  input: wire.PatchRequestSchema,
  output: wire.PatchResponseSchema,
  run(given, request) {
    const tx = asDraft(given);
    checkFence(tx, request.fence);
    const [type, input] = parsePatch(tx, request);
    return { resource: resourceToWire(tx.write(type, input), type) };
  },
});

export const setOwner = defineCommand({
  name: 'resource.set-owner',
  input: wire.SetOwnerRequestSchema,
  output: wire.SetOwnerResponseSchema,
  run(given, request) {
    const tx = asDraft(given);
    checkFence(tx, request.fence);
    const [type, id] = parseId(tx, request.id, 'id');
    const owner = request.owner && parseOwner(tx, request.owner, 'owner', id.namespace);
    return {
      resource: resourceToWire(tx.setOwner(type, { ...id, version: parseVersion(request.version) }, owner, true), type),
    };
  },
});

export const recordEvent = defineCommand({
  name: 'resource.record-event',
  input: wire.RecordEventRequestSchema,
  output: wire.RecordEventResponseSchema,
  run(given, request) {
    const tx = asDraft(given);
    checkFence(tx, request.fence);
    addEvent(tx, ...parseId(tx, request.id, 'id'), request);
    return {};
  },
});

export const transact = defineCommand({
  name: 'resource.transact',
  input: wire.TransactRequestSchema,
  output: wire.TransactResponseSchema,
  run(tx, { operations, fence, dryRun }) {
    checkFence(asDraft(tx), fence);
    if (operations.length > MAX_OPERATIONS) {
      throw new PraetorError(
        'too_large',
        `a transaction has at most ${MAX_OPERATIONS} operations, not ${operations.length}`,
      );
    }
    const resources: wire.Resource[] = [];
    for (const [position, { operation }] of operations.entries()) {
      try {
        if (operation.case === 'write') resources.push(writeOne(asDraft(tx), operation.value));
        else atOnce(deleteOne(asDraft(tx), required(operation.value, 'a write or a delete')));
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
    const { registry, draft } = asDraft(tx).source;
    const command = registry.findCommand(name);
    if (!command) throw invalid(`no module on the server has the command ${quote(name)}`);
    if (!command.allowsRemoteCalls)
      throw invalid(
        `the command ${name} cannot be called from another process: its definition lacks allowsRemoteCalls`,
      );
    checkFence(asDraft(tx), fence);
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
  const [type, input] = parseWrite(tx, request.resource, request.keepFinalizers);
  return resourceToWire(tx.write(type, request.apply ? applying(tx, type, input, request.apply) : input), type);
}

/** Returns the finalizers that still hold it. */
function* deleteOne(tx: DraftTransaction, request: wire.DeleteRequest): Steps<string[]> {
  checkFence(tx, request.fence);
  const [type, id] = parseId(tx, request.id, 'id');
  const policy = DELETE_POLICIES[request.policy];
  if (!policy) throw violating({ field: 'policy', description: 'this server does not know it' });
  yield* tx.deleteWith(type, { ...id, version: parseVersion(request.version) }, policy);
  return finalizersOf(tx.system.get(type, id)?.metadata ?? {});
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

/**
 * The same commands, for requests with labels or a delete policy. A leader of release 0.1.0 would ignore those fields,
 * and so delete what was to be orphaned. It refuses a command whose name it does not know.
 */
export const extended = {
  write: { ...write, name: 'resource.write-extended' },
  remove: { ...remove, name: 'resource.delete-extended' },
  transact: { ...transact, name: 'resource.transact-extended' },
};

export function usesExtensions(request: wire.WriteRequest | wire.DeleteRequest | undefined): boolean {
  if (!request) return false;
  return 'policy' in request
    ? request.policy !== wire.DeletePolicy.BACKGROUND
    : compactMap(request.resource?.labels) !== NONE;
}
