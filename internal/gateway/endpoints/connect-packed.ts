// A unary call that a client agent has packed. The Connect library needs a real HTTP request, and costs several times
// what a Read does, so the protocol's simplest form is answered here.
import type { DescMethod } from '@bufbuild/protobuf';
import { codeToHttpStatus, errorToJsonBytes } from '@connectrpc/connect/protocol-connect';
import { decodeRequest, encodeResponse, unaryOf } from '../../resource/service/encoding.js';
import type { Exchange } from '../exchange.js';
import type { Reply } from '../reply.js';
import { encode } from '../response.js';
import { type ConnectOptions, failureOf, passCall } from './connect-call.js';
import { PLAIN_UNARY_TYPE } from './connect-requests.js';

export async function servePackedCall(
  exchange: Exchange,
  method: DescMethod,
  body: Uint8Array,
  { service, registry, log }: ConnectOptions,
): Promise<void> {
  let reply: Reply = {};
  try {
    const message = decodeRequest(method.input, body);
    await passCall({ exchange, bytes: body.length }, method, message, registry, async (call) => {
      const response = await unaryOf(service, method)(message, call);
      reply = { body: await encodeResponse(method, response, call), headers: { 'Content-Type': PLAIN_UNARY_TYPE } };
    });
  } catch (thrown) {
    const error = failureOf(thrown, exchange, log);
    const headers = { ...Object.fromEntries(error.metadata), 'Content-Type': 'application/json' };
    reply = { status: codeToHttpStatus(error.code), body: errorToJsonBytes(error, undefined), headers };
  }
  exchange.send(encode(reply, false), [...exchange.gateway.operatorHeaders]);
}
