// Puts an answer on the wire: as many of its groups as fit, each with its additional records.
import { HEADER_BYTES, type Question } from './question.js';
import { type DnsRecord, encodeName, type Group } from './records.js';

const RCODE = { NOERROR: 0, FORMERR: 1, SERVFAIL: 2, NXDOMAIN: 3, NOTIMP: 4, REFUSED: 5, BADVERS: 16 };
const FLAG = { answer: 0x8000, authoritative: 0x400, truncated: 0x200, recursive: 0x80 };
/** The opcode and the flags RD and CD are copied from the query. */
const ECHOED_FLAGS = 0x7910;
const POINTER = 0xc000;
const FARTHEST_POINTER = 0x3fff;
const FIXED_RECORD_BYTES = 10;
const OPT = { type: 41, bytes: 11, subnet: 8, advertisedSize: 4096 };

export interface Reply {
  readonly rcode: keyof typeof RCODE;
  readonly groups?: readonly Group[];
  /** There were more groups than these. */
  readonly isCut?: boolean;
  readonly authority?: readonly DnsRecord[];
  /** The answer depends on who asked. */
  readonly isPersonal?: boolean;
}

interface Format {
  readonly maxBytes: number;
  readonly compresses: boolean;
  readonly setsTruncated: boolean;
  readonly isRecursive: boolean;
}

export function encodeReply(question: Question, reply: Reply, format: Format): Buffer {
  const { rcode, groups = [], authority = [] } = reply;
  const option = optionOf(question, reply);
  const layout = new Layout(question, format, option.length, authority);
  const isWhole = groups.every((group) => layout.add(group)) && !reply.isCut;
  if (isWhole) layout.addNotes(groups);

  const packet = Buffer.allocUnsafe(layout.bytes);
  question.packet.copy(packet, 0, 0, question.end);
  let flags = FLAG.answer | (question.packet.readUInt16BE(2) & ECHOED_FLAGS) | (RCODE[rcode] & 0xf);
  if (rcode === 'NOERROR' || rcode === 'NXDOMAIN') flags |= FLAG.authoritative;
  // If no answer record fits, the reply is always marked as truncated. Otherwise it would mean that there are no
  // records.
  if (!isWhole && (format.setsTruncated || layout.answers.length === 0)) flags |= FLAG.truncated;
  if (format.isRecursive) flags |= FLAG.recursive;
  packet.writeUInt16BE(flags, 2);
  packet.writeUInt16BE(question.end > HEADER_BYTES ? 1 : 0, 4);
  packet.writeUInt16BE(layout.answers.length, 6);
  packet.writeUInt16BE(authority.length, 8);
  packet.writeUInt16BE(layout.additionals.length + (question.edns ? 1 : 0), 10);
  let offset = question.end;
  for (const section of [layout.answers, layout.authority, layout.additionals])
    for (const placed of section) offset = writeRecord(packet, offset, placed);
  option.copy(packet, offset);
  return packet;
}

/** A record, and its owner: the offset of an earlier copy of that name, or the name in full. */
interface Placed {
  readonly record: DnsRecord;
  readonly owner: number | Buffer;
}

/** Answers come first in a packet, so the offsets of their targets are known as soon as they are added. */
class Layout {
  readonly answers: Placed[] = [];
  readonly additionals: Placed[] = [];
  readonly authority: Placed[];
  bytes: number;
  #answersEnd: number;
  readonly #targets = new Map<string, number>();
  readonly #sent = new Set<readonly DnsRecord[]>();

  constructor(
    private readonly question: Question,
    private readonly format: Format,
    optionBytes: number,
    authority: readonly DnsRecord[],
  ) {
    this.authority = authority.map((record) => this.#place(record));
    this.#answersEnd = question.end;
    this.bytes = question.end + optionBytes + sizeOf(this.authority);
  }

  /** False if it does not fit. Nothing more can then be added. */
  add({ answers, additionals }: Group): boolean {
    const placed = answers.map((record) => {
      const each = this.#place(record);
      this.#answersEnd += sizeOf([each]);
      const offset = this.#answersEnd - record.data.length + (record.target?.offset ?? 0);
      if (record.target && offset <= FARTHEST_POINTER) this.#targets.set(record.target.name, offset);
      return each;
    });
    return this.#take(placed, this.#unsent(additionals));
  }

  addNotes(groups: readonly Group[]): void {
    this.#take(
      [],
      groups.flatMap(({ notes }) => this.#unsent(notes)),
    );
  }

  #take(answers: readonly Placed[], additionals: readonly Placed[]): boolean {
    const bytes = this.bytes + sizeOf(answers) + sizeOf(additionals);
    if (bytes > this.format.maxBytes) return false;
    this.bytes = bytes;
    for (const each of answers) this.answers.push(each);
    for (const each of additionals) this.additionals.push(each);
    return true;
  }

  #unsent(records: readonly DnsRecord[] | undefined): Placed[] {
    if (!records || this.#sent.has(records)) return [];
    this.#sent.add(records);
    return records.map((record) => this.#place(record));
  }

  #place(record: DnsRecord): Placed {
    const { owner } = record;
    const { compresses } = this.format;
    if (owner !== undefined) return { record, owner: (compresses && this.#targets.get(owner)) || encodeName(owner) };
    return {
      record,
      owner: compresses ? HEADER_BYTES : this.question.packet.subarray(HEADER_BYTES, this.question.end - 4),
    };
  }
}

function sizeOf(records: readonly Placed[]): number {
  let bytes = 0;
  for (const { record, owner } of records)
    bytes += (typeof owner === 'number' ? 2 : owner.length) + FIXED_RECORD_BYTES + record.data.length;
  return bytes;
}

function writeRecord(packet: Buffer, start: number, { record: { type, ttl, data }, owner }: Placed): number {
  let offset =
    typeof owner === 'number' ? packet.writeUInt16BE(POINTER | owner, start) : start + owner.copy(packet, start);
  offset = packet.writeUInt16BE(type, offset);
  offset = packet.writeUInt16BE(1, offset);
  offset = packet.writeUInt32BE(ttl, offset);
  offset = packet.writeUInt16BE(data.length, offset);
  packet.set(data, offset);
  return offset + data.length;
}

const NO_OPTION = Buffer.alloc(0);

/** The OPT record. A client subnet goes back with the scope that the answer holds for. */
function optionOf({ edns }: Question, { rcode, isPersonal }: Reply): Buffer {
  if (!edns) return NO_OPTION;
  const subnet = edns.subnet?.data;
  const option = Buffer.alloc(OPT.bytes + (subnet ? 4 + subnet.length : 0));
  option.writeUInt16BE(OPT.type, 1);
  option.writeUInt16BE(OPT.advertisedSize, 3);
  option.writeUInt8(RCODE[rcode] >> 4, 5);
  option.writeUInt16BE(option.length - OPT.bytes, 9);
  if (!subnet) return option;
  option.writeUInt16BE(OPT.subnet, OPT.bytes);
  option.writeUInt16BE(subnet.length, OPT.bytes + 2);
  subnet.copy(option, OPT.bytes + 4);
  option.writeUInt8(isPersonal ? subnet.readUInt8(2) : 0, OPT.bytes + 7);
  return option;
}
