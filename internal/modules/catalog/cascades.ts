// Reactions that keep the catalog consistent within a transaction, whichever endpoint the change came through.
import { defineReaction } from '../../../sdk/authoring.js';
import { invalid, quote } from '../../lib/errors.js';
import { Check, checksOf, serfCheckOf } from './check.js';
import { Coordinate } from './coordinate.js';
import { Node } from './node.js';
import { Service, servicesOnNode } from './service.js';
import { isRelabelled } from './summary.js';

export const emptyRemovedNode = defineReaction({
  to: Node,
  run(tx, before, after) {
    if (!before || after) return;
    const node = before.id.name;
    for (const { id } of servicesOnNode(tx, node, '*')) tx.delete(Service, id);
    for (const { id } of tx.list(Check, checksOf(node))) tx.delete(Check, id);
    tx.delete(Coordinate, node);
  },
});

export const reserveNameOfLiveNode = defineReaction({
  to: Node,
  run(tx, before, after) {
    if (!before?.data.id || !after?.data.id || before.data.id === after.data.id) return;
    const liveness = tx.get(Check, serfCheckOf(before.id.name));
    if (liveness && liveness.data.status !== 'critical')
      throw invalid(`Node name ${quote(before.data.name)} is reserved by the live node with ID ${before.data.id}`);
  },
});

export const carryChecksAlong = defineReaction({
  to: Service,
  run(tx, before, after) {
    if (!before || (after && !isRelabelled(before.data, after.data))) return;
    for (const { id, data } of tx.list(
      Check,
      checksOf(before.data.node, { id: before.data.id, namespace: tx.namespace }),
    )) {
      if (after) tx.write(Check, { name: id.name, data });
      else tx.delete(Check, id);
    }
  },
});
