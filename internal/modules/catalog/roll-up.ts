import { condition, defineController, findCondition, watching } from '../../../sdk/authoring.js';
import { sameData } from '../../lib/collections/plain-data.js';
import { hasCode } from '../../lib/errors.js';
import { Check, checksOf, worstStatus } from './check.js';
import { keyOnNode, nodeKey } from './keys.js';
import { Service } from './service.js';

const NAME = 'catalog/health';
const CONDITION = 'Healthy';

/** Sums up an instance's checks, and its node's, in the condition "Healthy". Its reason is the worst of their statuses. */
export const healthController = defineController({
  name: NAME,
  for: Service,
  watches: [
    watching(Check, ({ data: { node, serviceId } }, { client }) => {
      if (serviceId) return [keyOnNode(node, serviceId)];
      const onNode = client.list(Service, { namespace: '*', match: { index: 'node', value: nodeKey(node) } });
      return onNode.then((services) => services.map(({ id }) => id));
    }),
  ],
  // An instance's own data does not affect its health.
  ignoresChange: (before, after) => before.id.uid === after.id.uid && sameData(before.status, after.status),
  async reconcile({ resource, client, setStatus }) {
    const { node, id } = resource.data;
    const checks = [
      ...(await client.list(Check, checksOf(node))),
      ...(await client.list(Check, checksOf(node, { id, namespace: resource.id.namespace }))),
    ].map(({ data }) => data);
    const reason = worstStatus(checks);
    const failing = checks.filter(({ status }) => status !== 'passing');
    const message = failing.map((check) => `${check.id} is ${check.status}`).join(', ');
    const reported = findCondition(resource, NAME, CONDITION);
    if (reported?.reason === reason && reported.message === message) return;
    await setStatus(condition(CONDITION, reason === 'passing', reason, message)).catch((error: unknown) => {
      if (!hasCode(error, 'not_found')) throw error;
    });
  },
});
