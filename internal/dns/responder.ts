import { hasCode, messageOf } from '../lib/errors.js';
import { charged } from '../lib/telemetry/account.js';
import type { Servers } from '../resource/servers.js';
import type { DnsConfig } from './config.js';
import { parseReverse } from './names.js';
import { type Question, readQuestion } from './question.js';
import { type DnsRecord, type Group, TYPE } from './records.js';
import { Recursors } from './recursors.js';
import { encodeReply, type Reply } from './reply.js';
import { MAX_TCP_BYTES, type Transport } from './transport.js';
import { type Asker, Zone, type ZoneQuery } from './zone.js';

const PLAIN_UDP_BYTES = 512;
const MAX_UDP_BYTES = 65_000;
/** The size of the smallest record. It bounds how many records need to be picked for a packet. */
const SMALLEST_RECORD_BYTES = 16;
const MAX_CNAME_DEPTH = 3;
const MAX_CHASES = 64;

/** 'domain' is a name in the agent's own domain, and 'ptr' an address. */
export type DnsOperation = 'domain' | 'ptr' | 'other';

/** One query, with the fields in which the responder notes what became of it. */
export interface DnsExchange extends Asker {
  readonly packet: Buffer;
  readonly transport: Transport;
  readonly address: string;
  question: Question | undefined;
  operation: DnsOperation;
  status: string | undefined;
  failure: string | undefined;
}

/** Turns a query into its answer: from the catalog, or from a recursor. A reload makes a new one. */
export class Responder {
  readonly #zone: Zone;
  readonly #recursors: Recursors;
  readonly #domains: readonly (readonly string[])[];

  constructor(
    private readonly config: DnsConfig,
    servers: Servers,
    readonly node: string,
  ) {
    this.#zone = new Zone(config, servers, node);
    this.#recursors = new Recursors(config);
    this.#domains = config.domains.map((domain) => domain.split('.')).sort((a, b) => b.length - a.length);
  }

  /** Resolves to nothing for a packet that gets no answer. It never rejects. */
  async respond(exchange: DnsExchange): Promise<Buffer | undefined> {
    const { packet, transport, address, token, account } = exchange;
    const question = readQuestion(packet);
    exchange.question = question;
    if (!question) return undefined;
    const { compresses, setsTruncated, recursors, udpAnswerLimit } = this.config;
    const udpBytes = Math.min(Math.max(question.edns?.size ?? 0, PLAIN_UDP_BYTES), MAX_UDP_BYTES);
    const maxBytes = transport === 'tcp' ? MAX_TCP_BYTES : udpBytes;
    const maxAnswers = maxBytes === PLAIN_UDP_BYTES ? udpAnswerLimit : Math.floor(maxBytes / SMALLEST_RECORD_BYTES);
    const format = { maxBytes, compresses, setsTruncated, isRecursive: recursors.length > 0 };
    const encode = (reply: Reply): Buffer => {
      exchange.status = reply.rcode ?? 'NOERROR';
      return encodeReply(question, reply, format);
    };
    try {
      const clientAddress = question.edns?.subnet?.ip ?? address.replace(/^::ffff:/, '');
      const asking = { type: question.type, clientAddress, token, account, maxAnswers };
      const reply = await this.#reply(question, exchange, asking);
      if (!Buffer.isBuffer(reply)) return charged(account, encode, reply);
      exchange.status = 'RECURSED';
      return reply;
    } catch (error) {
      // The name cannot exist, for example because its namespace is malformed.
      if (hasCode(error, 'invalid_argument')) return encode({ rcode: 'NXDOMAIN' });
      exchange.failure = messageOf(error);
      return encode({ rcode: 'SERVFAIL' });
    }
  }

  async #reply(
    question: Question,
    exchange: DnsExchange,
    asking: Omit<ZoneQuery, 'labels' | 'domain'>,
  ): Promise<Reply | Buffer> {
    if (question.fault || question.type === TYPE.AXFR) return { rcode: question.fault ?? 'NOTIMP' };
    const labels = question.labels.map(readLabel);
    const own = this.#split(labels);
    if (own) exchange.operation = 'domain';
    if (own) return question.isInternet ? await this.#answer({ ...asking, ...own }, 0) : { rcode: 'REFUSED' };
    const mayBeReverse = question.isInternet && (question.type === TYPE.PTR || question.type === TYPE.ANY);
    const address = mayBeReverse ? parseReverse(labels) : undefined;
    if (address) exchange.operation = 'ptr';
    const reverse =
      address && (await this.#zone.reverse(address, asking).catch((error: unknown) => this.#passOver(error)));
    if (reverse) return reverse;
    if (this.config.recursors.length === 0) return { rcode: 'REFUSED' };
    const forwarded = await this.#recursors.forward(question.packet, exchange.transport);
    if (!forwarded) exchange.failure = 'no recursor has answered';
    return forwarded ?? { rcode: 'SERVFAIL' };
  }

  /** If the servers are unreachable, the recursors may still know the address. */
  #passOver(error: unknown): undefined {
    if (this.config.recursors.length === 0) throw error;
    return undefined;
  }

  async #answer(zoneQuery: ZoneQuery, depth: number): Promise<Reply> {
    const reply = await this.#zone.answer(zoneQuery);
    if (!reply.groups?.some(({ chase }) => chase) || depth === MAX_CNAME_DEPTH || zoneQuery.type === TYPE.CNAME)
      return reply;
    const found = new Map<string, Promise<DnsRecord[]>>();
    const complete = async (group: Group): Promise<Group> => {
      if (!group.chase) return group;
      const { name, section } = group.chase;
      if (!found.has(name) && found.size < MAX_CHASES) found.set(name, this.#addressesOf(name, zoneQuery, depth + 1));
      const records = (await found.get(name)) ?? [];
      return section === 'answers'
        ? { ...group, answers: [...group.answers, ...records] }
        : { ...group, additionals: records };
    };
    return { ...reply, groups: await Promise.all(reply.groups.map(complete)) };
  }

  async #addressesOf(name: string, zoneQuery: ZoneQuery, depth: number): Promise<DnsRecord[]> {
    const type = zoneQuery.type === TYPE.AAAA ? 'AAAA' : 'A';
    const own = this.#split(name.toLowerCase().split('.'));
    if (!own) return await this.#recursors.resolve(name, type);
    const { groups = [] } = await this.#answer({ ...zoneQuery, ...own, type: TYPE[type] }, depth);
    return groups.flatMap(({ answers }) => answers).map((record) => ({ ...record, owner: record.owner ?? name }));
  }

  #split(labels: readonly string[]): Pick<ZoneQuery, 'labels' | 'domain'> | undefined {
    const domain = this.#domains.find((own) =>
      own.every((label, position) => label === labels.at(position - own.length)),
    );
    return domain && { labels: labels.slice(0, -domain.length), domain: domain.join('.') };
  }
}

function readLabel(bytes: string): string {
  return (/[\x80-\xff]/.test(bytes) ? Buffer.from(bytes, 'latin1').toString() : bytes).toLowerCase();
}
