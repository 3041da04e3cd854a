// Recognises a Consul agent on a gossip port, to explain why a join has failed.
import { connect } from 'node:net';
import type { Endpoint } from '../environment.js';

const TIMEOUT_MS = 1000;
/** A ping that names no member: its type, and the MessagePack map { SeqNo: 1 }. */
const PING = Buffer.from([0, 0x81, 0xa5, ...Buffer.from('SeqNo'), 1]);
/**
 * The types that start Consul's streams: an ack, a state exchange, and a compressed, an encrypted and an error message.
 * Praetor's start with a length, whose first byte is 0 or 1.
 */
const FIRST_BYTES = [2, 6, 9, 10, 13];

export const CONSUL_ADVICE =
  'a Consul agent, and the two cannot join each other. To move its cluster over host by host, run "praetor migrate -follow"';

export function startsConsulStream([first = 0]: Uint8Array): boolean {
  return FIRST_BYTES.includes(first);
}

/** It needs no key, since Consul answers an unencrypted stream with an encrypted error. */
export function isConsulAgent(endpoint: Endpoint, localAddress: string | undefined): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect({ ...endpoint, localAddress, timeout: TIMEOUT_MS }).end(PING);
    const finish = (isConsul: boolean): void => {
      resolve(isConsul);
      socket.destroy();
    };
    socket.once('data', (bytes: Buffer) => finish(startsConsulStream(bytes)));
    for (const event of ['error', 'timeout', 'close']) socket.on(event, () => finish(false));
  });
}
