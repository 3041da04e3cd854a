import dnsPacket from 'dns-packet';

export const HEADER_BYTES = 12;
/** Bits of the header's third byte. An ordinary query has the opcode 0. */
const IS_ANSWER = 0x80;
const OPCODE = 0x78;
const CLIENT_SUBNET = 8;
const INTERNET_CLASSES = [1, 255];
/**
 * A real query has at most two or three records. Each can take thousands of steps to parse, through chains of
 * compression pointers.
 */
const MAX_RECORDS = 8;

/** A query, as far as it could be read. */
export interface Question {
  readonly packet: Buffer;
  /** The offset at which the question section ends. If there is no valid question, it is the end of the header. */
  readonly end: number;
  /** As they were written, one byte to a character. */
  readonly labels: readonly string[];
  readonly type: number;
  /** Whether its class is IN, or ANY. */
  readonly isInternet: boolean;
  readonly edns: Edns | undefined;
  /** Set if the query must be refused with this code. */
  readonly fault: 'FORMERR' | 'NOTIMP' | 'BADVERS' | undefined;
}

interface Edns {
  readonly size: number;
  /** The EDNS client subnet, and the raw option that gave it. */
  readonly subnet: { readonly ip: string | undefined; readonly data: Buffer } | undefined;
}

/** Returns nothing for what must not be answered: a packet too short for a header, or another server's answer. */
export function readQuestion(packet: Buffer): Question | undefined {
  if (packet.length < HEADER_BYTES || packet.readUInt8(2) & IS_ANSWER) return undefined;
  const refused = { packet, end: HEADER_BYTES, labels: [], type: 0, isInternet: true, edns: undefined };
  if (packet.readUInt8(2) & OPCODE) return { ...refused, fault: 'NOTIMP' };
  try {
    const { labels, end } = readName(packet);
    if (packet.readUInt16BE(4) !== 1 || end + 4 > packet.length) throw new Error('not one question');
    const option = packet.readUInt16BE(10) > 0 ? readOption(packet) : undefined;
    const edns = option && { size: option.udpPayloadSize, subnet: subnetIn(option) };
    return {
      packet,
      end: end + 4,
      labels,
      type: packet.readUInt16BE(end),
      isInternet: INTERNET_CLASSES.includes(packet.readUInt16BE(end + 2)),
      edns,
      fault: option?.ednsVersion ? 'BADVERS' : undefined,
    };
  } catch {
    return { ...refused, fault: 'FORMERR' };
  }
}

// The library joins labels with dots, which corrupts a label that contains one. So the name is parsed here. A
// question's name cannot be compressed.
function readName(packet: Buffer): { labels: string[]; end: number } {
  const labels: string[] = [];
  let offset = HEADER_BYTES;
  for (let length = packet.readUInt8(offset++); length > 0; length = packet.readUInt8(offset++)) {
    if (length > 63 || offset + length > HEADER_BYTES + 254) throw new Error('the name is too long');
    labels.push(packet.toString('latin1', offset, offset + length));
    offset += length;
  }
  return { labels, end: offset };
}

function readOption(packet: Buffer): dnsPacket.OptAnswer | undefined {
  const records = packet.readUInt16BE(6) + packet.readUInt16BE(8) + packet.readUInt16BE(10);
  if (records > MAX_RECORDS) throw new Error('too many records');
  return dnsPacket.decode(packet).additionals?.find((record) => record.type === 'OPT');
}

function subnetIn({ options }: dnsPacket.OptAnswer): Edns['subnet'] {
  const option = options.find(({ code }) => code === CLIENT_SUBNET);
  const isSound = option?.data && option.data.length >= 4 && option.data.length <= 20;
  return isSound && option.data ? { ip: 'ip' in option ? option.ip : undefined, data: option.data } : undefined;
}
