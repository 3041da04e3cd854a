import { failureLogger } from '../lib/async/repeat.js';
import { hasCode } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';
import type { Servers } from '../resource/servers.js';
import type { DnsConfig } from './config.js';
import { parseReverse } from './names.js';
import { type Question, readQuestion } from './question.js';
import { type DnsRecord, type Group, TYPE } from './records.js';
import { Recursors } from './recursors.js';
import { encodeReply, type Reply } from './reply.js';
import { MAX_TCP_BYTES, type Transport } from './transport.js';
import { Zone, type ZoneQuery } from './zone.js';

const PLAIN_UDP_BYTES = 512;
const MAX_UDP_BYTES = 65_000;
/** The size of the smallest record. It bounds how many records need to be picked for a packet. */
const SMALLEST_RECORD_BYTES = 16;
const MAX_CNAME_DEPTH = 3;
const MAX_CHASES = 64;

/** Turns a query into its answer: from the catalog, or from a recursor. A reload makes a new one. */
export class Responder {
  readonly #zone: Zone;
  readonly #recursors: Recursors;
  readonly #domains: readonly (readonly string[])[];
  readonly #logFailure: (error: unknown) => void;

  constructor(
    private readonly config: DnsConfig,
    servers: Servers,
    readonly node: string,
    log: Logger,
  ) {
    this.#zone = new Zone(config, servers, node);
    this.#recursors = new Recursors(config);
    this.#domains = config.domains.map((domain) => domain.split('.')).sort((a, b) => b.length - a.length);
    this.#logFailure = failureLogger(log, 'warn', 'a DNS query could not be answered');
  }

  /** Resolves to nothing for a packet that gets no answer. It never rejects. */
  async respond(packet: Buffer, transport: Transport, address: string, token: string): Promise<Buffer | undefined> {
    const question = readQuestion(packet);
    if (!question) return undefined;
    const { compresses, setsTruncated, recursors, udpAnswerLimit } = this.config;
    const udpBytes = Math.min(Math.max(question.edns?.size ?? 0, PLAIN_UDP_BYTES), MAX_UDP_BYTES);
    const maxBytes = transport === 'tcp' ? MAX_TCP_BYTES : udpBytes;
    const maxAnswers = maxBytes === PLAIN_UDP_BYTES ? udpAnswerLimit : Math.floor(maxBytes / SMALLEST_RECORD_BYTES);
    const format = { maxBytes, compresses, setsTruncated, isRecursive: recursors.length > 0 };
    try {
      const clientAddress = question.edns?.subnet?.ip ?? address.replace(/^::ffff:/, '');
      const reply = await this.#reply(question, transport, { type: question.type, clientAddress, token, maxAnswers });
      return Buffer.isBuffer(reply) ? reply : encodeReply(question, reply, format);
    } catch (error) {
      // The name cannot exist, for example because its namespace is malformed.
      if (hasCode(error, 'invalid_argument')) return encodeReply(question, { rcode: 'NXDOMAIN' }, format);
      this.#logFailure(error);
      return encodeReply(question, { rcode: 'SERVFAIL' }, format);
    }
  }

  async #reply(
    question: Question,
    transport: Transport,
    asking: Omit<ZoneQuery, 'labels' | 'domain'>,
  ): Promise<Reply | Buffer> {
    if (question.fault || question.type === TYPE.AXFR) return { rcode: question.fault ?? 'NOTIMP' };
    const labels = question.labels.map(readLabel);
    const own = this.#split(labels);
    if (own) return question.isInternet ? await this.#answer({ ...asking, ...own }, 0) : { rcode: 'REFUSED' };
    const mayBeReverse = question.isInternet && (question.type === TYPE.PTR || question.type === TYPE.ANY);
    const address = mayBeReverse ? parseReverse(labels) : undefined;
    const reverse =
      address && (await this.#zone.reverse(address, asking.token).catch((error: unknown) => this.#passOver(error)));
    if (reverse) return reverse;
    if (this.config.recursors.length === 0) return { rcode: 'REFUSED' };
    return (await this.#recursors.forward(question.packet, transport)) ?? { rcode: 'SERVFAIL' };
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
