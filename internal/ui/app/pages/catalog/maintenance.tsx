import type { VNode } from 'preact';
import { scope } from '../../address.js';
import { call, path } from '../../api.js';
import { Button, useAction } from '../../parts/action.js';
import { LongText } from '../../parts/badges.js';
import { confirmed } from '../../parts/dialog.js';
import { Form } from '../../parts/form.js';
import { List } from '../../parts/list.js';
import { counted, Empty } from '../../parts/page.js';
import type { Column } from '../../parts/table.js';
import { useStore } from '../../store.js';
import { connection } from '../../stream/link.js';
import { type Check, isMaintenance, keyOfCheck, type Node, type Service } from './common.js';

const WHOLE_NODE = 'The whole node';

/** An agent would undo a change to its node in the catalog, so only the agent itself can be asked. A node without one has only the catalog. */
export function Maintenance({
  node,
  services,
  checks,
}: {
  node: Node;
  services: readonly Service[];
  checks: readonly Check[];
}): VNode {
  const { heartbeat } = useStore(connection);
  const action = useAction();
  const isOwn =
    heartbeat?.node.toLowerCase() === node.Node.toLowerCase() && ['', heartbeat.datacenter].includes(scope().dc);
  const mayChange = isOwn || !checks.some(({ CheckID }) => CheckID === 'serfHealth');
  const change = async (serviceId: string, ns: string, reason: string | undefined): Promise<void> => {
    const enable = String(reason !== undefined);
    const CheckID = serviceId ? `_service_maintenance:${serviceId}` : '_node_maintenance';
    const Check = {
      CheckID,
      ServiceID: serviceId,
      Name: `${serviceId ? 'Service' : 'Node'} Maintenance Mode`,
      Status: 'critical',
      Notes: reason,
    };
    const inCatalog = reason === undefined ? { CheckID } : { Check, Address: node.Address, SkipNodeUpdate: true };
    if (isOwn)
      await call('PUT', serviceId ? path`/v1/agent/service/maintenance/${serviceId}` : '/v1/agent/maintenance', {
        fields: { ns, enable, reason },
      });
    else
      await call('PUT', `/v1/catalog/${reason === undefined ? 'deregister' : 'register'}`, {
        fields: { ns },
        body: JSON.stringify({ Node: node.Node, ...inCatalog }),
      });
  };
  const labelOf = (id: string, namespace: string | undefined): string =>
    id ? `The instance ${namespace ? `${namespace}/` : ''}${id}` : WHOLE_NODE;
  const end = (check: Check): void =>
    action.run(() => change(check.ServiceID, check.Namespace || 'default', undefined));
  const columns: Column<Check>[] = [
    ['Out of use', 4, (check) => labelOf(check.ServiceID, check.Namespace)],
    ['Reason', 7, (check) => <LongText text={check.Notes} />],
    [
      'Action',
      3,
      (check) =>
        mayChange && (
          <Button isBusy={action.isBusy} onClick={() => end(check)}>
            End maintenance
          </Button>
        ),
    ],
  ];
  return (
    <>
      <List
        label="Maintenance"
        rows={checks.filter(isMaintenance)}
        keyOf={keyOfCheck}
        columns={columns}
        empty={<p class="hint">Nothing on it is in maintenance.</p>}
      />
      {action.outcome}
      <h2>Take out of use</h2>
      {mayChange ? (
        <Form
          place={['maintenance', node.Node]}
          noun="maintenance"
          verb="Start maintenance"
          stored={{ What: WHOLE_NODE }}
          version={0}
          fields={[
            {
              name: 'What',
              options: [WHOLE_NODE, ...services.map(({ ID, Namespace }) => labelOf(ID, Namespace))],
              hint: 'It leaves DNS and the passing instances until maintenance ends.',
            },
            { name: 'Reason', isRequired: true },
          ]}
          save={async ({ What, Reason = '' }) => {
            const service = services.find(({ ID, Namespace }) => labelOf(ID, Namespace) === What);
            if (!service && What !== WHOLE_NODE) throw new Error('That instance is no longer on this node.');
            const lines = [
              `That takes its ${counted(services.length, 'instance')} out of DNS and the passing instances.`,
            ];
            if (
              !service &&
              !(await confirmed({ title: `Take ${node.Node} out of use?`, lines, yes: 'Start maintenance' }))
            )
              throw new Error('Maintenance was not started.');
            await change(service?.ID ?? '', service?.Namespace || 'default', Reason);
            return { message: 'Maintenance has started.' };
          }}
        />
      ) : (
        <Empty command="praetor maint -enable -reason REASON">
          Only this node's own agent can start or end maintenance. Open that agent's console, or run this on{' '}
          {node.Address}:
        </Empty>
      )}
    </>
  );
}
