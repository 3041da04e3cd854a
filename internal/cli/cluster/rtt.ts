import { invalid, PraetorError, quote } from '../../lib/errors.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { distance } from '../../lib/net/vivaldi.js';
import { connect } from '../api.js';
import { defineCliCommand, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';

const coordinate = lenient({ Vec: shape.list(shape.number), Adjustment: shape.number, Height: shape.number });
const rowsShape = shape.list(lenient({ Node: shape.string, Coord: coordinate }));
const datacentersShape = shape.list(lenient({ Datacenter: shape.string, Coordinates: rowsShape }));
const selfShape = lenient({ Config: lenient({ NodeName: shape.string, Datacenter: shape.string }) });

export const rtt = defineCliCommand({
  usage: 'NODE [NODE]',
  description:
    "Estimates the round trip between two nodes from their network coordinates. The second is the agent's own by default.",
  flags: { wan: flag.switch('Between servers in the WAN pool, named NODE.DATACENTER'), ...connectionFlags },
  arity: [1, 2],
  async run({ flags, args: [first = '', given] }) {
    if (flags.wan && ![first, given ?? '.'].every((name) => name.includes('.')))
      throw invalid('with -wan, name nodes as NODE.DATACENTER');
    const api = await connect(flags);
    const own = given ? undefined : selfShape(await api.call('GET', '/v1/agent/self'), 'the answer').Config;
    const second = given ?? (flags.wan ? `${own?.NodeName}.${own?.Datacenter}` : `${own?.NodeName}`);
    const rows = flags.wan
      ? datacentersShape(await api.call('GET', '/v1/coordinate/datacenters'), 'the answer').flatMap(
          ({ Datacenter, Coordinates }) => Coordinates.map((row) => ({ ...row, Node: `${row.Node}.${Datacenter}` })),
        )
      : rowsShape(await api.call('GET', '/v1/coordinate/nodes'), 'the answer');
    const placeOf = (name: string): Parameters<typeof distance>[0] => {
      const found = rows.find(({ Node }) => Node === name)?.Coord;
      if (!found) throw new PraetorError('not_found', `Could not find a coordinate for node ${quote(name)}`);
      return { vector: found.Vec, adjustment: found.Adjustment, height: found.Height };
    };
    const ms = distance(placeOf(first), placeOf(second)) * 1000;
    print(`Estimated ${first} <-> ${second} rtt: ${ms.toFixed(3)} ms (using ${flags.wan ? 'WAN' : 'LAN'} coordinates)`);
  },
});
