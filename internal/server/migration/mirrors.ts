// Consul's nodes in Praetor's catalog.
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import type { Registration } from '../../../gen/praetor/catalog/v1/calls_pb.js';
import type { Node as NodeData } from '../../../gen/praetor/catalog/v1/node_pb.js';
import * as pb from '../../../gen/praetor/migration/v1/migration_pb.js';
import { messageOf, quote } from '../../lib/errors.js';
import { isJsonObject, parseJson } from '../../lib/json/exact.js';
import {
  Check,
  checksOnNode,
  keyOnNode,
  MIRROR_META,
  NODE_CHECK_NAMESPACE,
  Node,
  nodeKey,
  register,
  registrationShape,
  Service,
  serfCheckOf,
  servicesOnNode,
} from '../../modules/catalog/index.js';
import type { Transaction } from '../../resource/contracts.js';
import { defineCommand } from '../../resource/define.js';
import { DEFAULT } from '../../resource/naming.js';
import type { Resource } from '../../storage/resource.js';
import { EXPIRED_OUTPUT, MIRROR_CHECK } from './consul-api.js';
import { managed, Phase } from './record.js';

export function isMirror({ data }: Resource<NodeData>): boolean {
  return data.meta[MIRROR_META] === 'consul';
}

function markOf(node: string): { namespace: string; name: string } {
  return { namespace: NODE_CHECK_NAMESPACE, name: keyOnNode(node, MIRROR_CHECK) };
}

/** Replaces a node whole, in one transaction. A service that is refused is left out with its checks, and named. */
export const mirror = defineCommand({
  name: 'migration.mirror',
  input: pb.MirrorSchema,
  output: pb.ProblemsSchema,
  run(given, { node, registrations: [own, ...services], takesOver }) {
    const { phase } = managed(given);
    const [tx, key] = [given.system, nodeKey(node)];
    const stored = tx.get(Node, key);
    if (stored && !isMirror(stored)) {
      // The bridge decided on what it had read earlier, and the host's Praetor agent has registered since.
      const liveness = tx.get(Check, serfCheckOf(key))?.data.status;
      if (own === undefined || (liveness === 'passing' && !takesOver)) return {};
      // Or it decided before the cut-over, which has made this external node Praetor's own.
      if (!liveness && phase === Phase.CUT_OVER) return {};
    }
    const first = own === undefined ? undefined : registrationIn(own);
    if (stored && (!first || (stored.data.id !== '' && stored.data.id !== first.node?.id))) tx.delete(Node, key);
    if (!first) return {};
    register.run(tx, first);
    const kept = new Set(first.checks.map(({ id }) => `check ${keyOnNode(key, id)}`));
    const problems = services.flatMap((text) => {
      try {
        const registration = registrationIn(text);
        register.run(tx, registration);
        kept.add(`service ${keyOnNode(key, registration.service?.id)}`);
        for (const { id } of registration.checks) kept.add(`check ${keyOnNode(key, id)}`);
        return [];
      } catch (error) {
        return `Praetor refuses the service ${quote(serviceIdIn(text))} on ${quote(node)}: ${messageOf(error)}`;
      }
    });
    for (const { id } of servicesOnNode(tx, key, DEFAULT)) if (!kept.has(`service ${id.name}`)) tx.delete(Service, id);
    for (const { id } of checksOnNode(tx, key, DEFAULT)) if (!kept.has(`check ${id.name}`)) tx.delete(Check, id);
    return { problems };
  },
});

function registrationIn(text: string): Registration {
  return registrationShape(parseJson(text, 'it'), 'it').registration;
}

function serviceIdIn(text: string): string {
  const json = parseJson(text, 'it');
  return isJsonObject(json) && isJsonObject(json.Service) ? String(json.Service.ID) : '';
}

export const expireMirrors = defineCommand({
  name: 'migration.expire',
  input: EmptySchema,
  output: EmptySchema,
  *run(tx) {
    managed(tx);
    for (const { id } of tx.system.list(Node).filter(isMirror)) {
      const mark = tx.system.get(Check, markOf(id.name));
      if (mark)
        tx.system.write(Check, {
          ...markOf(id.name),
          data: { ...mark.data, status: 'critical', output: EXPIRED_OUTPUT },
        });
      yield;
    }
    return {};
  },
});

/** At the cut-over, the nodes that have no agent become Praetor's own. */
export function keepExternalNodes(tx: Transaction): void {
  for (const { id, data } of tx.list(Node).filter(isMirror)) {
    if (tx.get(Check, serfCheckOf(id.name))) continue;
    const { [MIRROR_META]: _, ...meta } = data.meta;
    tx.write(Node, { name: id.name, data: { ...data, meta } });
    tx.delete(Check, markOf(id.name));
  }
}
