import { invalid } from '../../lib/errors.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print, printTable } from '../command.js';
import { flag } from '../flags.js';

const { integer, map } = shape;
const countsShape = lenient({
  Services: integer,
  Nodes: integer,
  BillableServiceInstances: integer,
  ConnectServiceInstances: map(integer),
});
const usageShape = lenient({ Usage: map(countsShape) });

type Counts = ReturnType<typeof countsShape>;

export const instances = defineCliCommand({
  usage: '',
  description: 'Prints how many services, instances and nodes the catalog has. It needs operator read.',
  flags: {
    'all-datacenters': flag.switch('Count them in every datacenter'),
    billable: flag.switch("Leave out the mesh's proxies and gateways"),
    connect: flag.switch('Print only those'),
    ...apiFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    if (flags.billable && flags.connect) throw invalid('give either -billable or -connect, but not both');
    const isGlobal = flags['all-datacenters'];
    const answer = await (await connect(flags)).call('GET', '/v1/operator/usage', { global: isGlobal });
    const usages = Object.entries(usageShape(answer, 'the answer').Usage).sort(([a], [b]) => (a < b ? -1 : 1));
    const total = (figure: (counts: Counts) => number): string =>
      String(usages.reduce((sum, [, counts]) => sum + figure(counts), 0));
    // The first column is the datacenter, and the last row the total.
    const table = (title: string, rows: readonly (readonly string[])[], isWhole = isGlobal): void => {
      print(title);
      printTable(isWhole ? rows : rows.slice(0, -1).map((row) => row.slice(1)));
    };
    if (!flags.connect) {
      print(`Billable Service Instances Total: ${total((counts) => counts.BillableServiceInstances)}`);
      for (const [name, counts] of usages)
        print(`${name} Billable Service Instances: ${counts.BillableServiceInstances}`);
      table('\nBillable Services', [
        ['Datacenter', 'Services', 'Service instances'],
        ...usages.map(([name, counts]) => [name, `${counts.Services}`, `${counts.BillableServiceInstances}`]),
        ['Total', total((counts) => counts.Services), total((counts) => counts.BillableServiceInstances)],
      ]);
      const nodes = usages.map(([name, counts]) => [name, `${counts.Nodes}`]);
      table('\nNodes', [['Datacenter', 'Count'], ...nodes, ['Total', total((counts) => counts.Nodes)]], true);
    }
    if (flags.billable) return;
    table(`${flags.connect ? '' : '\n'}Connect Services`, [
      ['Datacenter', 'Type', 'Service instances'],
      ...usages.flatMap(([name, counts]) =>
        Object.entries(counts.ConnectServiceInstances).map(([kind, count]) => [name, kind, `${count}`]),
      ),
      ['Total', '', total((counts) => Object.values(counts.ConnectServiceInstances).reduce((a, b) => a + b, 0))],
    ]);
  },
});
