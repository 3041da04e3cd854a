import { create } from '@bufbuild/protobuf';
import { type Registration, RegistrationSchema } from '../../../gen/praetor/catalog/v1/calls_pb.js';
import type { Node as NodeData } from '../../../gen/praetor/catalog/v1/node_pb.js';
import {
  type Client,
  type Clock,
  type Controller,
  type ControllerContext,
  defineController,
  type Resource,
  watching,
} from '../../../sdk/authoring.js';
import type { Subscribe } from '../../lib/async/listeners.js';
import { hasCode } from '../../lib/errors.js';
import { Check, SERF_CHECK, serfCheckOf } from './check.js';
import { keyOnNode, nodeKey } from './keys.js';
import { Node } from './node.js';
import { Service } from './service.js';

/** The service that every server is an instance of. */
export const SERVER_SERVICE = 'consul';

/** During a migration, this key of a node's metadata names the cluster that the node is copied from. */
export const MIRROR_META = 'praetor-mirror-of';

/** How long a newly started server waits to hear of a node, before it treats the node as failed or as gone. */
const GRACE_MS = { unconfirmed: 15_000, absent: 60_000 };

/** An agent of the datacenter's gossip pool. */
export interface Member {
  readonly name: string;
  readonly id: string;
  readonly address: string;
  /** 'unconfirmed' was a member when this server last ran, and has not been heard of since. */
  readonly status: 'alive' | 'failed' | 'left' | 'unconfirmed';
  /** Absent on a client agent. */
  readonly server: { readonly port: number; readonly version: string } | undefined;
}

export interface Membership {
  /** By the name in lower case. */
  readonly members: ReadonlyMap<string, Member>;
  readonly onChange: Subscribe<Member>;
}

/** The catalog entries that an agent has because it is a gossip member. */
export function registrationOf({ name, id, address, status, server }: Member): Registration {
  const [verdict, output] =
    status === 'alive' ? ['passing', 'Agent alive and reachable'] : ['critical', 'Agent not live or unreachable'];
  return create(RegistrationSchema, {
    node: { name, id, address },
    skipNodeUpdate: true,
    service: server && {
      id: SERVER_SERVICE,
      name: SERVER_SERVICE,
      port: server.port,
      meta: { version: server.version },
    },
    checks: [{ id: SERF_CHECK, name: 'Serf Health Status', status: verdict, output }],
  });
}

/** Gives each member a node with a serfHealth check, fails that check when the member fails, and removes it when it leaves. */
export function membersController({ members, onChange }: Membership): Controller {
  /** The nodes whose gossip status is unknown. Timers measure for how long, since the wall clock may jump. */
  const missed = new Map<string, { forMs: number; readonly cancels: (() => void)[] }>();
  let wake = (_key: string): void => {};

  const missedForMs = (key: string, clock: Clock): number => {
    const known = missed.get(key);
    if (known) return known.forMs;
    const entry = { forMs: 0, cancels: Object.values(GRACE_MS).map((ms) => clock.after(ms, () => reach(ms))) };
    const reach = (ms: number): void => {
      entry.forMs = ms;
      wake(key);
    };
    missed.set(key, entry);
    return 0;
  };

  const forget = (key: string): undefined => {
    for (const cancel of missed.get(key)?.cancels ?? []) cancel();
    missed.delete(key);
  };

  const reconcile = async (
    key: string,
    node: Resource<NodeData> | undefined,
    { client, clock }: ControllerContext,
  ): Promise<undefined> => {
    const member = members.get(key);
    if (member?.status === 'alive') {
      forget(key);
      // On a conflict, the node's own agent wrote first. That change causes another reconcile.
      await admit(client, member, node).catch((error: unknown) => hasCode(error, 'aborted') || Promise.reject(error));
      return undefined;
    }
    // Gossip does not manage a mirrored node, nor an external one, which lacks this check.
    const check = node && !node.data.meta[MIRROR_META] && (await client.read(Check, serfCheckOf(key)));
    if (!node || !check) return forget(key);
    const graceMs = member ? member.status === 'unconfirmed' && GRACE_MS.unconfirmed : GRACE_MS.absent;
    if (graceMs && missedForMs(key, clock) < graceMs) return undefined;
    if (!member || member.status === 'left') await client.delete(Node, node.id);
    else if (check.data.status !== 'critical')
      await client.write(Check, { ...serfCheckOf(key), data: registrationOf(member).checks[0] ?? {} });
    return undefined;
  };

  return defineController({
    name: 'catalog/members',
    for: Node,
    workers: 16,
    watches: [
      watching(Check, ({ data }) => (data.id === SERF_CHECK ? [nodeKey(data.node)] : [])),
      watching(Service, ({ data }) => (data.id === SERVER_SERVICE ? [nodeKey(data.node)] : [])),
    ],
    start({ enqueue, signal }) {
      wake = enqueue;
      signal.addEventListener('abort', () => [...missed.keys()].map(forget));
      signal.addEventListener(
        'abort',
        onChange(({ name }) => enqueue(nodeKey(name))),
      );
      for (const key of members.keys()) enqueue(key);
    },
    reconcile: (context) => reconcile(context.resource.id.name, context.resource, context),
    reconcileAbsent: (context) => reconcile(context.key.name, undefined, context),
  });
}

// The node's addresses and metadata are left to its own agent.
async function admit(client: Client, member: Member, stored: Resource<NodeData> | undefined): Promise<void> {
  const {
    node = {},
    service,
    checks: [check = {}],
  } = registrationOf(member);
  const key = nodeKey(member.name);
  const serviceKey = keyOnNode(key, SERVER_SERVICE);
  const isNew = !stored || (stored.data.id !== '' && stored.data.id !== member.id);
  const formerNames = isNew ? await client.list(Node, { match: { index: 'id', value: member.id } }) : [];
  const needsCheck = isNew || (await client.read(Check, serfCheckOf(key)))?.data.status !== 'passing';
  const listed = isNew ? undefined : (await client.read(Service, serviceKey))?.data;
  const needsService = service && (listed?.port !== service.port || listed.meta.version !== service.meta.version);
  if (!needsCheck && !needsService) return;
  await client.transact((operations) => {
    if (isNew && stored) operations.delete(Node, stored.id);
    for (const { id } of formerNames) if (id.name !== key) operations.delete(Node, id);
    if (isNew) operations.write(Node, { name: key, data: node, version: 0 });
    if (needsCheck) operations.write(Check, { ...serfCheckOf(key), data: check });
    if (needsService) operations.write(Service, { name: serviceKey, data: service });
  });
}
