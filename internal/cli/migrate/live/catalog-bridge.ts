// Mirrors each side's nodes in the other's catalog.
import { MirrorSchema } from '../../../../gen/praetor/migration/v1/migration_pb.js';
import { sameData } from '../../../lib/collections/plain-data.js';
import { messageOf, quote } from '../../../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../../../lib/http/http-api.js';
import { stringifyJson } from '../../../lib/json/exact.js';
import { SERF_CHECK } from '../../../modules/catalog/index.js';
import { MIRROR_CHECK } from '../../../server/migration/consul-api.js';
import { forEach, objectsAt, put } from '../section.js';
import { checkToken } from '../sides.js';
import { type Calls, consulMembers, type Member, Refused } from './calls.js';
import {
  type Evidence,
  hasLiveAgent,
  isMirrored,
  mirrorOf,
  ownerOf,
  registrationsOf,
  type Side,
  type WholeNode,
  wholeNodeOf,
} from './nodes.js';

/** Each gives every node with its services and checks, at one index. */
export const CATALOG_PATHS = { consul: '/v1/internal/ui/nodes', praetor: '/v1/operator/migration/catalog' };
/** A state that is usual while a host moves is a problem once it has lasted this long. */
const SETTLE_MS = 15_000;

export async function catalogOf(api: HttpApi, side: Side): Promise<Map<string, WholeNode>> {
  const nodes = await objectsAt(api, CATALOG_PATHS[side]);
  return new Map(nodes.map((json) => [String(json.Node).toLowerCase(), wholeNodeOf(json)]));
}

export class CatalogBridge {
  members: ReadonlyMap<string, Member> = new Map();
  praetorAgents = 0;
  highestIndex = 0;
  /** The external nodes that were written to Consul after the cut-over. */
  strayNodes: string[] = [];
  readonly #werePraetor = new Set<string>();
  /**
   * The last write to each node, with what it replaced. The two sides fill in different defaults, so a mirror may never
   * equal its original, and must not be written again and again.
   */
  #written = new Map<string, { readonly change: string; readonly problems: readonly string[] }>();
  #unsettledSince = new Map<string, number>();

  constructor(
    private readonly consul: HttpApi,
    private readonly calls: Calls,
  ) {}

  /** Whether a round may find something else than the last, although neither catalog has changed. */
  get isUnsettled(): boolean {
    return this.#unsettledSince.size > 0 || [...this.#written.values()].some(({ problems }) => problems.length > 0);
  }

  /** Resolves to what could not be mirrored. After the cut-over, only nodes that have an agent are. */
  async round(cutOverIndex: number | undefined): Promise<string[]> {
    const [theirs, ours] = await Promise.all([catalogOf(this.consul, 'consul'), catalogOf(this.calls.api, 'praetor')]);
    // The members are read last. Otherwise a failed check could be copied from an agent that is not yet known to have gone.
    this.members = await consulMembers(this.consul);
    // What a token that has lost its rights could not see would look deleted.
    await Promise.all([checkToken(this.consul, '-from-token'), checkToken(this.calls.api, '-token')]);
    this.praetorAgents = [...ours.values()].filter(hasLiveAgent).length;
    const [formerWrites, formerSince] = [this.#written, this.#unsettledSince];
    [this.#written, this.#unsettledSince] = [new Map(), new Map()];
    this.highestIndex = [...theirs.values()].reduce((highest, { index }) => Math.max(highest, index), 0);
    const isExternal = (key: string): boolean =>
      !this.members.has(key) && [theirs, ours].every((side) => !side.get(key)?.checks.has(SERF_CHECK));
    const keys = [...new Set([...theirs.keys(), ...ours.keys()])].filter(
      (key) => cutOverIndex === undefined || !isExternal(key),
    );
    this.strayNodes = [...theirs]
      .filter(([key, whole]) => whole.index > (cutOverIndex ?? whole.index) && isExternal(key) && !isMirrored(whole))
      .map(([key]) => `Written to Consul since the cut-over: the external node ${quote(key)}`);
    const problems: string[] = [];
    await forEach(keys, async (key) => {
      const [member, inConsul, inPraetor] = [this.members.get(key), theirs.get(key), ours.get(key)];
      if (member?.kind === 'praetor') this.#werePraetor.add(key);
      else if (!hasLiveAgent(inPraetor)) this.#werePraetor.delete(key);
      const evidence = { member, inConsul, inPraetor, wasPraetor: this.#werePraetor.has(key) };
      const unsettled = unsettledIn(evidence);
      if (unsettled) {
        const since = formerSince.get(key) ?? performance.now();
        this.#unsettledSince.set(key, since);
        if (performance.now() - since > SETTLE_MS) problems.push(`The node ${quote(key)} ${unsettled}`);
      }
      const [change, write] = this.#changeFor(key, evidence) ?? [];
      if (!change || !write) return;
      const former = formerWrites.get(key);
      // What was refused is tried again, since the cause may have been another node.
      const found =
        former?.change === change && former.problems.length === 0
          ? []
          : await write().catch((error: unknown) => refusalOf(key, error));
      this.#written.set(key, { change, problems: found });
      problems.push(...found);
    });
    return problems.sort();
  }

  /** A description of the write that a node needs, and the write itself. */
  #changeFor(key: string, evidence: Evidence): [string, () => Promise<string[]>] | undefined {
    const { inConsul, inPraetor, wasPraetor } = evidence;
    const owner = ownerOf(evidence);
    if (owner === 'both') return undefined;
    const original = { consul: inConsul, praetor: inPraetor, neither: undefined }[owner];
    if (!original || owner === 'neither') {
      // Consul's leader registers a member by itself, without the mark.
      const hasFailed = owner === 'praetor' && inConsul && evidence.member?.status !== 'alive';
      const isLeftInConsul = hasFailed || isMirrored(inConsul);
      if (isLeftInConsul) return [`remove ${performance.now()}`, () => this.#writeToConsul(undefined, inConsul)];
      return isMirrored(inPraetor)
        ? [`remove ${performance.now()}`, () => this.#writeToPraetor(key, undefined, false)]
        : undefined;
    }
    const wanted = mirrorOf(original, owner);
    const held = owner === 'consul' ? inPraetor : inConsul && withoutLiveness(inConsul);
    const [from, to] = [held && [...registrationsOf(held).values()], [...registrationsOf(wanted).values()]];
    // The Consul agent of a host that has gone back would remove a leftover mark only at its next full sync.
    const hasStaleMark = owner === 'consul' && original.checks.has(MIRROR_CHECK);
    if (sameData(from, to) && !hasStaleMark) return undefined;
    return [
      stringifyJson([owner, hasStaleMark, held?.index ?? performance.now(), from ?? null, to]),
      async () => {
        if (hasStaleMark)
          await put(this.consul, '/v1/catalog/deregister', { Node: original.node.Node, CheckID: MIRROR_CHECK });
        return await (owner === 'consul'
          ? this.#writeToPraetor(key, wanted, wasPraetor)
          : this.#writeToConsul(wanted, held));
      },
    ];
  }

  async #writeToPraetor(node: string, wanted: WholeNode | undefined, takesOver: boolean): Promise<string[]> {
    const registrations = wanted ? [...registrationsOf(wanted).values()].map((body) => stringifyJson(body)) : [];
    return (await this.calls.run('mirror', MirrorSchema, { node, registrations, takesOver })).problems;
  }

  async #writeToConsul(wanted: WholeNode | undefined, held: WholeNode | undefined): Promise<string[]> {
    const Node = (wanted ?? held)?.node.Node;
    const remove = (what: object): Promise<unknown> => put(this.consul, '/v1/catalog/deregister', { Node, ...what });
    if (!wanted) return await remove({}).then(() => []);
    const [present, problems] = [held && registrationsOf(held), [] as string[]];
    for (const [id, body] of registrationsOf(wanted)) {
      if (sameData(body, present?.get(id))) continue;
      await put(this.consul, '/v1/catalog/register', body).catch(async (error: unknown) => {
        if (id === '' || !isRefusal(error)) throw error;
        problems.push(`Consul refuses the service ${quote(id)} on ${quote(String(Node))}: ${messageOf(error)}`);
        if (held?.services.has(id)) await remove({ ServiceID: id });
      });
    }
    for (const ServiceID of held?.services.keys() ?? [])
      if (!wanted.services.has(ServiceID)) await remove({ ServiceID });
    for (const [CheckID, { ServiceID }] of held?.checks ?? [])
      if (!wanted.checks.has(CheckID) && (!ServiceID || wanted.services.has(String(ServiceID))))
        await remove({ CheckID });
    return problems;
  }
}

function withoutLiveness(whole: WholeNode): WholeNode {
  return { ...whole, checks: new Map([...whole.checks].filter(([id]) => id !== SERF_CHECK)) };
}

function unsettledIn(evidence: Evidence): string | undefined {
  const { member, inPraetor } = evidence;
  if (ownerOf(evidence) === 'both') return 'has a live agent of both programs: stop one, or rename it';
  if (hasLiveAgent(inPraetor) && !(member?.kind === 'praetor' && member.status === 'alive') && !evidence.wasPraetor)
    return "is not in Consul's gossip pool, so it can have no sessions: check its version, its gossip key, and that UDP reaches it";
  return undefined;
}

/** Consul answers 500 both to a bad registration and when it has no leader. */
function isRefusal(error: unknown): boolean {
  return (
    error instanceof Refused ||
    (error instanceof HttpStatusError &&
      error.status !== 503 &&
      !/leader|rpc error getting client|EOF|timed out/i.test(error.text))
  );
}

function refusalOf(key: string, error: unknown): string[] {
  if (!isRefusal(error)) throw error;
  return [`The node ${quote(key)} cannot be mirrored: ${messageOf(error)}`];
}
