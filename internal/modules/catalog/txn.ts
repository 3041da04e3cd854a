// The Node, Service and Check operations of /v1/txn. All three have the same verbs.

import type { DescMessage, Message, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import * as calls from '../../../gen/praetor/catalog/v1/calls_pb.js';
import {
  type Json,
  type Module,
  PraetorError,
  type Resource,
  type ResourceType,
  type Shape,
  shape,
  type Target,
  type Transaction,
  type View,
} from '../../../sdk/authoring.js';
import { invalid, quote } from '../../lib/errors.js';
import { orNull } from '../../lib/json/exact.js';
import { converted } from '../../lib/json/shape.js';
import { defineOperationKind } from '../txn/index.js';
import { nodeShape, serviceShape } from './bodies.js';
import { Check } from './check.js';
import { checkShape } from './check-shapes.js';
import type { Stored } from './instances.js';
import { checkJson, nodeJson, serviceJson } from './json.js';
import { keyOnNode, nodeKey } from './keys.js';
import { Node, nodeWithId } from './node.js';
import { putCheck, putNode, putService } from './register.js';
import { Service } from './service.js';

type Extension = NonNullable<Module['extensions']>[number];

interface Subject<S extends DescMessage> {
  readonly name: 'Node' | 'Service' | 'Check';
  readonly type: ResourceType<S>;
  readonly stored: DescMessage;
  readonly shape: Shape<MessageInitShape<typeof calls.OperationSchema>>;
  keyOf(data: MessageShape<S>, view: View): string;
  put(tx: Transaction, data: MessageShape<S>, namespace: string): Resource<MessageShape<S>>;
  render(stored: Stored<MessageShape<S>>): Json;
}

export function catalogOperations(datacenter: string): Extension[] {
  const Verb = shape.string;
  return [
    operationsOn({
      name: 'Node',
      type: Node,
      stored: calls.StoredNodeSchema,
      shape: converted(shape.object({ Verb, Node: nodeShape }), ({ Verb, Node }) => ({ verb: Verb, ...Node })),
      keyOf: ({ id, name }, view) => nodeWithId(view.system, id)?.id.name ?? nodeKey(name),
      put: putNode,
      render: (node) => nodeJson(node, datacenter),
    }),
    operationsOn({
      name: 'Service',
      type: Service,
      stored: calls.StoredServiceSchema,
      shape: converted(
        shape.object({ Verb, Node: shape.string, Service: serviceShape }),
        ({ Verb, Node, Service }) => ({
          verb: Verb,
          ...Service,
          service: { ...Service.service, node: Node },
        }),
      ),
      keyOf: ({ node, id }) => keyOnNode(node, id),
      put: putService,
      // Unlike Consul's other routes, a transaction shows an empty list of tags as null.
      render: (service) => ({ ...serviceJson(service), Tags: orNull(service.data.tags) }),
    }),
    operationsOn({
      name: 'Check',
      type: Check,
      stored: calls.StoredCheckSchema,
      shape: converted(shape.object({ Verb, Check: checkShape }), ({ Verb, Check }) => ({ verb: Verb, ...Check })),
      keyOf: ({ node, id }) => keyOnNode(node, id),
      put: putCheck,
      render: (check) => ({ ...checkJson(check), ServiceTags: orNull(check.data.serviceTags) }),
    }),
  ];
}

function operationsOn<S extends DescMessage>(subject: Subject<S>): Extension {
  const { name, type } = subject;
  const dataOf = ({ node, service, check }: calls.Operation): MessageShape<S> =>
    (node ?? service ?? check) as Message as MessageShape<S>;
  const targetOf = (view: View, op: calls.Operation): Exclude<Target, string> => ({
    namespace: op.namespace,
    name: subject.keyOf(dataOf(op), view),
  });
  const refusal = (target: Exclude<Target, string>, reason: string): PraetorError =>
    new PraetorError('aborted', `${name.toLowerCase()} ${quote(target.name)} ${reason}`);
  return defineOperationKind({
    name,
    operation: calls.OperationSchema,
    result: subject.stored,
    parse: subject.shape,
    writes: ({ verb }) => verb !== 'get',
    describe: ({ verb, namespace, node, service, check }) =>
      `${verb}:${namespace}/${node?.name ?? keyOnNode((service ?? check)?.node ?? '', (service ?? check)?.id)}`,
    read(view, op) {
      const target = targetOf(view, op);
      const found = view.getIfReadable(type, target);
      if (!found && !view.system.get(type, target)) throw refusal(target, "doesn't exist");
      return found ? [{ ...found }] : [];
    },
    write(tx, op) {
      const { verb } = op;
      if (!['set', 'cas', 'delete', 'delete-cas'].includes(verb)) throw invalid(`unknown ${name} verb ${quote(verb)}`);
      const target = targetOf(tx, op);
      const stored = tx.system.get(type, target);
      if (stored) tx.authorize(type, target, 'write');
      if (verb === 'delete-cas' && !stored) throw refusal(target, "doesn't exist");
      if (verb.endsWith('cas') && BigInt(stored?.modifyIndex ?? 0) !== op.index)
        throw refusal(target, 'has changed: index is stale');
      if (!verb.startsWith('delete')) return [{ ...subject.put(tx, dataOf(op), op.namespace) }];
      tx.delete(type, target);
      return [];
    },
    render: (result) => subject.render(result as unknown as Stored<MessageShape<S>>),
  });
}
