// The resource service's calls as bytes, for the listeners that speak protobuf.
import type { DescMessage, DescMethod, Message, MessageShape } from '@bufbuild/protobuf';
import { soonOrInTurns } from '../../lib/async/steps.js';
import { orInvalid } from '../../lib/errors.js';
import { encodingInSteps } from '../../lib/protobuf/long-lists.js';
import { decodeMessage, encodeShared } from '../../lib/protobuf/messages.js';
import type { Call } from '../access.js';
import { shareOf } from '../queries/request.js';
import type { ResourceService } from './service.js';

/** Has a server answer the calls. No message is decoded on the way. */
export interface RpcRelay {
  unary(method: DescMethod, request: Uint8Array, call: Call): Promise<Uint8Array>;
  watchList(request: Uint8Array, call: Call & { readonly signal: AbortSignal }): AsyncIterable<Uint8Array>;
}

type Unary = (request: Message, call: Call) => Promise<Message>;

/** `method` must be one of the service's unary methods. */
export function unaryOf(service: ResourceService, { localName }: DescMethod): Unary {
  return service[localName as Exclude<keyof ResourceService, 'watchList'>] as Unary;
}

export function decodeRequest<S extends DescMessage>(schema: S, bytes: Uint8Array): MessageShape<S> {
  return orInvalid(`the request is not a valid ${schema.name}`, () => decodeMessage(schema, bytes));
}

/** A list of resources may be long, so it is encoded in slices. */
export function encodeResponse(
  { output }: DescMethod,
  response: Message,
  call: Call,
): Uint8Array | Promise<Uint8Array> {
  return 'resources' in response
    ? soonOrInTurns(shareOf(call), encodingInSteps(output, response))
    : encodeShared(output, response);
}
