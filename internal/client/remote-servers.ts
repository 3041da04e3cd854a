import type { DescMessage, Message, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { LRUCache } from 'lru-cache';
import { COMMAND_PATH, PROCEDURE_PATH, QUERY_PATH } from '../gateway/call-routes.js';
import { BACKGROUND_HEADER } from '../gateway/common-params.js';
import { errorOfStatus } from '../gateway/reply.js';
import { soonOrInTurns } from '../lib/async/steps.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import { decodingInSteps } from '../lib/protobuf/long-lists.js';
import { encodeMessage } from '../lib/protobuf/messages.js';
import type { Call } from '../resource/access.js';
import type { Procedure } from '../resource/call-context.js';
import type { Command, Query } from '../resource/contracts.js';
import { type Answer, shareOf } from '../resource/queries/request.js';
import type { Servers, Wait } from '../resource/servers.js';
import { forward, type Relayed } from '../rpc/agents/forwarding.js';
import { ADDRESS_HEADER } from '../rpc/agents/protocol.js';
import type { ServerLink } from '../rpc/agents/server-link.js';
import type { AgentCache } from './agent-cache.js';
import type { Read, SingleFlight } from './single-flight.js';

const DECODED_BYTES = 16 * 2 ** 20;

/** Runs commands and queries from a client agent. They run with the call's token, and never as the system. */
export class RemoteServers implements Servers {
  /** An unchanged answer is returned as the same object, so that callers can cache what they derive from it. */
  readonly #decoded = new LRUCache<string, { body: Buffer; value: Message | Promise<Message> }>({
    maxSize: DECODED_BYTES,
    sizeCalculation: ({ body }, key) => body.length + key.length,
  });
  /** Stale reads that are in flight. A second caller with the same query shares the answer. */
  readonly #pending = new Map<string, Promise<Relayed>>();

  constructor(
    private readonly link: ServerLink,
    private readonly singleFlight: SingleFlight,
    private readonly cache: AgentCache,
  ) {}

  run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
    call: Call,
  ): Promise<MessageShape<O>> {
    return this.#send('PUT', COMMAND_PATH, command, input, call);
  }

  perform<I extends DescMessage, O extends DescMessage>(
    procedure: Procedure<I, O>,
    input: MessageInitShape<I>,
    call: Call,
  ): Promise<MessageShape<O>> {
    return this.#send('POST', PROCEDURE_PATH, procedure, input, call);
  }

  async ask<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
    call: Call,
    wait?: Wait,
  ): Promise<Answer<MessageShape<O>>> {
    const path = `${QUERY_PATH}${query.name}?input=${encodeMessage(query.input, input).toString('base64url')}${modeOf(call)}`;
    const headers = headersOf(call);
    // Callers at different addresses share an answer, so the address is no part of the key.
    const key = JSON.stringify([path, headers]);
    const read = { method: 'GET', path, headers: Object.assign(headers, addressHeaderOf(call)), key };
    const answer = await (wait ? this.singleFlight.wait(read, wait.index, wait.signal) : this.#read(read, call));
    const body = bodyOf(answer);
    const known = this.#decoded.get(read.key);
    const value = known?.body.equals(body)
      ? known.value
      : soonOrInTurns(shareOf(call), decodingInSteps(query.output, body));
    if (value !== known?.value) this.#decoded.set(read.key, { body, value });
    return {
      value: (await value) as MessageShape<O>,
      index: answer.index,
      accessIndex: answer.accessIndex,
      filtered: answer.isFiltered,
      reuses: 0,
    };
  }

  async #send<I extends DescMessage, O extends DescMessage>(
    method: string,
    prefix: string,
    { name, input, output }: Omit<Command<I, O>, 'run'>,
    given: MessageInitShape<I>,
    call: Call,
  ): Promise<MessageShape<O>> {
    const path = prefix + name + modeOf(call).replace('&', '?');
    return fromBinary(
      output,
      bodyOf(
        await forward(this.link, {
          method,
          path,
          headers: { ...headersOf(call), ...addressHeaderOf(call) },
          body: encodeMessage(input, given),
        }),
      ),
    );
  }

  async #read(read: Read, { consistency, cachedMs }: Call): Promise<Relayed> {
    if (cachedMs !== undefined) {
      const { answer, ageMs } = await this.cache.get(read, { maxAgeMs: cachedMs, staleIfErrorMs: 0 });
      if (ageMs <= cachedMs) return answer;
    }
    if (consistency !== 'stale') return await forward(this.link, read);
    const pending =
      this.#pending.get(read.key) ?? forward(this.link, read).finally(() => this.#pending.delete(read.key));
    this.#pending.set(read.key, pending);
    return await pending;
  }
}

export function headersOf({ caller, namespace, isBackground }: Call): Record<string, string> {
  return {
    ...(isBackground && { [BACKGROUND_HEADER]: '1' }),
    ...(caller.token && { 'x-consul-token': caller.token }),
    ...(namespace && { 'x-consul-namespace': namespace }),
  };
}

/** Tells the server on whose behalf the agent calls. */
export function addressHeaderOf({ account }: Call): Record<string, string> {
  return account?.address ? { [ADDRESS_HEADER]: account.address } : {};
}

function modeOf({ consistency, maxStaleMs = 0, cachedMs, datacenter }: Call): string {
  const parts = [
    datacenter && `&dc=${encodeURIComponent(datacenter)}`,
    { default: '', consistent: '&consistent', stale: `&stale&max_stale=${maxStaleMs}ms` }[consistency],
    cachedMs !== undefined && consistency !== 'consistent' && '&cached',
  ];
  return parts.filter(Boolean).join('');
}

function bodyOf({ status, body }: Relayed): Buffer {
  const bytes = Buffer.isBuffer(body) ? body : Buffer.from(body);
  if (status !== 200) throw errorOfStatus(status, bytes.toString());
  return bytes;
}
