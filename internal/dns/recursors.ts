import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { on, once } from 'node:events';
import { connect, isIPv6 } from 'node:net';
import dnsPacket from 'dns-packet';
import { shuffled } from '../lib/collections/shuffle.js';
import { framesOf, withLength } from '../lib/net/frames.js';
import type { DnsConfig } from './config.js';
import { HEADER_BYTES } from './question.js';
import { addressRecord, type DnsRecord, isEncodable, nameRecord, TYPE } from './records.js';
import { LENGTH_BYTES, MAX_TCP_BYTES, type Transport } from './transport.js';

type Recursor = DnsConfig['recursors'][number];

/** Each query uses a socket. The limit also ends a loop through a recursor that forwards back to this agent. */
const MAX_IN_FLIGHT = 512;
/** NOERROR and NXDOMAIN. Anything else sends the question on to the next recursor. */
const FINAL_RCODES = [0, 3];

/** The upstream name servers, for names outside our domains. */
export class Recursors {
  #inFlight = 0;

  constructor(private readonly config: DnsConfig) {}

  /** Resolves to the first real answer, as it came, or to nothing. */
  async forward(query: Buffer, transport: Transport): Promise<Buffer | undefined> {
    const { recursors, shufflesRecursors, recursorTimeoutMs } = this.config;
    if (this.#inFlight >= MAX_IN_FLIGHT) return undefined;
    this.#inFlight++;
    try {
      for (const recursor of shufflesRecursors ? shuffled(recursors) : recursors) {
        const exchange = transport === 'udp' ? overUdp : overTcp;
        const reply = await exchange(recursor, query, AbortSignal.timeout(recursorTimeoutMs)).catch(() => undefined);
        if (reply && FINAL_RCODES.includes(reply.readUInt8(3) & 0xf)) return reply;
      }
      return undefined;
    } finally {
      this.#inFlight--;
    }
  }

  /** A host's addresses, and the CNAMEs that lead to them. */
  async resolve(name: string, type: 'A' | 'AAAA'): Promise<DnsRecord[]> {
    const query = dnsPacket.encode({
      id: randomInt(2 ** 16),
      flags: dnsPacket.RECURSION_DESIRED,
      questions: [{ name, type }],
    });
    try {
      let reply = await this.forward(query, 'udp');
      if (reply && reply.readUInt16BE(2) & dnsPacket.TRUNCATED_RESPONSE) reply = await this.forward(query, 'tcp');
      return ((reply && dnsPacket.decode(reply).answers) ?? []).flatMap(recordsOf);
    } catch {
      return [];
    }
  }
}

function recordsOf(answer: dnsPacket.Answer): DnsRecord[] {
  if (!isEncodable(answer.name)) return [];
  if (answer.type === 'A' || answer.type === 'AAAA') return [addressRecord(answer.name, answer.ttl ?? 0, answer.data)];
  return answer.type === 'CNAME' && isEncodable(answer.data)
    ? [nameRecord(answer.name, TYPE.CNAME, answer.ttl ?? 0, answer.data)]
    : [];
}

// A new socket gives each query a random source port, and a connected socket accepts replies only from the recursor.
async function overUdp({ host, port }: Recursor, query: Buffer, signal: AbortSignal): Promise<Buffer | undefined> {
  const socket = createSocket(isIPv6(host) ? 'udp6' : 'udp4').on('error', () => {});
  try {
    socket.connect(port, host);
    await once(socket, 'connect', { signal });
    socket.send(query);
    for await (const [reply] of on(socket, 'message', { signal })) if (isAnswerTo(query, reply)) return reply;
    return undefined;
  } finally {
    socket.close();
  }
}

async function overTcp({ host, port }: Recursor, query: Buffer, signal: AbortSignal): Promise<Buffer | undefined> {
  const socket = connect({ host, port, signal });
  socket.write(withLength(query, LENGTH_BYTES));
  for await (const reply of framesOf(socket, MAX_TCP_BYTES, LENGTH_BYTES)) if (isAnswerTo(query, reply)) return reply;
  return undefined;
}

function isAnswerTo(query: Buffer, reply: Buffer): boolean {
  return reply.length >= HEADER_BYTES && reply.readUInt16BE(0) === query.readUInt16BE(0) && reply.readUInt8(2) >= 0x80;
}
