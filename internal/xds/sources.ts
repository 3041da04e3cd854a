// What a proxy's configuration is made from, as its token may read it.
import { create, type DescMessage, type MessageInitShape, type MessageShape } from '@bufbuild/protobuf';
import type { Trust } from '../../gen/praetor/ca/v1/ca_pb.js';
import type { InstancesRequestSchema } from '../../gen/praetor/catalog/v1/calls_pb.js';
import type { Service } from '../../gen/praetor/catalog/v1/service_pb.js';
import type { Poll, Tracker } from '../lib/async/tracker.js';
import { hasCode } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import { establish, readTrust } from '../modules/ca/index.js';
import { findInstances, type Instance, instancesIn } from '../modules/catalog/index.js';
import type { Subject } from '../modules/mesh/index.js';
import { executeQuery, failOver } from '../modules/query/index.js';
import type { Call } from '../resource/access.js';
import type { Query } from '../resource/contracts.js';
import type { Servers } from '../resource/servers.js';

/** The polling interval for sources that have no blocking query. */
const POLL_MS = 10_000;

/** What xDS needs of the agent that serves it. */
export interface XdsHost {
  readonly servers: Servers;
  readonly log: Logger;
  readonly node: { readonly name: string; readonly address: string };
  readonly datacenter: string;
  readonly domains: readonly string[];
  readonly mergesDefaults: boolean;
  /** Returns a function that stops it. */
  onService(namespace: string, id: string, listener: () => void): () => void;
  service(namespace: string, id: string): Service | undefined;
  leaf(
    subject: Subject & { dnsNames: readonly string[] },
    call: Call,
    index: number,
    signal: AbortSignal,
  ): Promise<Leaf>;
  datacenters(token: string): Promise<string[]>;
}

interface Leaf {
  readonly cert: string;
  readonly key: string;
  readonly index: number;
}

interface Found {
  readonly service: string;
  readonly instances: readonly Instance[];
  readonly namespace: string | undefined;
  /** The datacenter that it failed over to. */
  readonly where: string | undefined;
}

/**
 * A missing value from `need` delays the whole configuration. Instances delay nothing, and are sent when they arrive.
 */
export class Sources {
  readonly #call: Call;

  constructor(
    private readonly host: XdsHost,
    private readonly tracker: Tracker,
    token: string,
  ) {
    this.#call = { caller: { token, system: false }, namespace: '', consistency: 'stale' };
  }

  /** It throws if the query is refused, unless there is something to give instead. */
  need<I extends DescMessage, O extends DescMessage, T = never>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
    ifRefused?: T,
  ): MessageShape<O> | T {
    return this.tracker.need<MessageShape<O> | T>(
      `${query.name} ${JSON.stringify(input)}`,
      this.#poll(query, input, this.#call),
      (error) => recover(error, ifRefused),
    );
  }

  trust(): Trust {
    const poll = this.#poll(readTrust, {}, this.#call);
    const established: typeof poll = async (mark, signal) => {
      const answer = await poll(mark, signal);
      if (answer.value.trustDomain) return answer;
      await this.host.servers.perform(establish, {}, this.#call);
      return await poll(answer.mark, signal);
    };
    return this.tracker.need('roots', established, recover<Trust>);
  }

  leaf<T = never>({ namespace, name }: Subject, dnsNames: readonly string[], ifRefused?: T): Leaf | T {
    const subject = { namespace, name, dnsNames };
    const poll: Poll<Leaf> = async (mark, signal) => {
      const value = await this.host.leaf(subject, this.#call, Number(mark ?? 0), signal);
      return { value, mark: String(value.index) };
    };
    return this.tracker.need<Leaf | T>(`certificate ${JSON.stringify(subject)}`, poll, (error) =>
      recover(error, ifRefused),
    );
  }

  instances(
    wanted: MessageInitShape<typeof InstancesRequestSchema>,
    namespace: string,
    datacenter: string,
  ): readonly Instance[] | undefined {
    const poll = this.#poll(findInstances, wanted, this.#callIn(namespace, datacenter));
    const answer = this.tracker.want(`instances ${JSON.stringify([wanted, namespace, datacenter])}`, poll);
    return answer && instancesIn(answer);
  }

  /** Nothing if there is no such query. */
  prepared(query: string, datacenter: string): Found | undefined {
    const [call, input] = [this.#callIn('', datacenter), { query, connect: true, agent: this.host.node.name }];
    const poll = polled(async () => {
      const { value } = await this.host.servers.ask(executeQuery, input, call);
      return value.mayFailOver ? await this.host.servers.perform(failOver, input, call) : value;
    });
    const key = `query ${JSON.stringify([query, datacenter])}`;
    // The first outcome is waited for, or a proxy that comes back would lose the instances that it has.
    const answer = this.tracker.want(key, poll) ?? this.tracker.need(key, poll, () => create(executeQuery.output));
    if (!answer.found) return undefined;
    const instances = instancesIn(answer);
    return {
      service: answer.service,
      instances,
      namespace: instances[0]?.service.id?.namespace,
      where: answer.datacenter || undefined,
    };
  }

  datacenters(): readonly string[] {
    return this.tracker.need(
      'datacenters',
      polled(async () => (await this.host.datacenters(this.#call.caller.token)).sort()),
    );
  }

  #callIn(namespace: string, datacenter: string): Call {
    return { ...this.#call, namespace, datacenter: datacenter === this.host.datacenter ? undefined : datacenter };
  }

  #poll<I extends DescMessage, O extends DescMessage>(
    query: Query<I, O>,
    input: MessageInitShape<I>,
    call: Call,
  ): Poll<MessageShape<O>> {
    return async (mark, signal) => {
      const wait = mark === undefined ? undefined : { index: Number.parseInt(mark, 10), signal };
      const { value, index, accessIndex } = await this.host.servers.ask(query, input, call, wait);
      return { value, mark: `${index} ${accessIndex}` };
    };
  }
}

function polled<T>(read: () => Promise<T>): Poll<T> {
  return async (mark, signal) => {
    if (mark !== undefined) await sleep(systemClock, POLL_MS, signal);
    signal.throwIfAborted();
    return { value: await read(), mark: String(Number(mark ?? 0) + 1) };
  };
}

/** An outage is retried. A refusal is not, since it will not clear by itself. */
function recover<T>(error: unknown, ifRefused?: T): T | undefined {
  if (!hasCode(error, 'permission_denied') && !hasCode(error, 'invalid_argument')) return undefined;
  if (ifRefused === undefined) throw error;
  return ifRefused;
}
