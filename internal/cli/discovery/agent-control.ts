// The commands about one running agent.
import { pipeline } from 'node:stream/promises';
import { invalid, PraetorError } from '../../lib/errors.js';
import type { HttpApi } from '../../lib/http/http-api.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { connect } from '../api.js';
import { defineCliCommand, interruption, print, printTable } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';

const { string, map } = shape;

export const info = defineCliCommand({
  usage: '',
  description: "Prints an agent's statistics.",
  flags: connectionFlags,
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    const { Stats } = lenient({ Stats: map(map(string)) })(await api.call('GET', '/v1/agent/self'), 'the answer');
    for (const section of Object.keys(Stats).sort()) {
      print(`${section}:`);
      for (const line of Object.entries(Stats[section] ?? {})
        .map((pair) => pair.join(' = '))
        .sort())
        print(`\t${line}`);
    }
  },
});

export const reload = defineCliCommand({
  usage: '',
  description: 'Has an agent read its configuration again.',
  flags: connectionFlags,
  arity: [0, 0],
  async run({ flags }) {
    await (await connect(flags)).call('PUT', '/v1/agent/reload');
    print('Configuration reload triggered');
  },
});

export const monitor = defineCliCommand({
  usage: '',
  description: "Prints an agent's log as it is written, at any level, whatever the agent's own.",
  flags: {
    'log-level': flag.string('LEVEL', 'trace, debug, info (the default), warn or error'),
    'log-json': flag.switch('Print JSON lines'),
    ...connectionFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const api = await connect(flags);
    const log = await api.stream('GET', '/v1/agent/monitor', {
      loglevel: flags['log-level'],
      logjson: flags['log-json'],
    });
    const signal = interruption();
    await pipeline(log, process.stdout, { signal, end: false }).catch(() => {});
    log.destroy();
    if (!signal.aborted) throw new PraetorError('unavailable', 'the agent has ended the stream');
  },
});

export const maint = defineCliCommand({
  usage: '',
  description: 'Takes a node or one of its services out of use, or puts it back. With no flags, lists what is out.',
  flags: {
    enable: flag.switch('Start maintenance'),
    disable: flag.switch('End it'),
    reason: flag.string('TEXT', 'Why, with -enable'),
    service: flag.string('ID', 'This service, and not the whole node'),
    ...connectionFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const { enable, disable, reason, service } = flags;
    if (enable && disable) throw invalid('give only one of -enable and -disable');
    if (reason && !enable) throw invalid('-reason goes with -enable');
    if (service && !enable && !disable) throw invalid('-service goes with -enable or -disable');
    const api = await connect(flags);
    if (!enable && !disable) return await listMaintenance(api);
    await api.call('PUT', service ? `/v1/agent/service/maintenance/${service}` : '/v1/agent/maintenance', {
      enable: String(enable),
      reason,
    });
    const state = enable ? 'enabled' : 'disabled';
    print(
      service
        ? `Service maintenance is now ${state} for ${JSON.stringify(service)}`
        : `Node maintenance is now ${state}`,
    );
  },
});

async function listMaintenance(api: HttpApi): Promise<void> {
  const check = lenient({ Node: string, ServiceID: string, Notes: string, Type: string });
  for (const { Node, ServiceID, Notes, Type } of Object.values(
    map(check)(await api.call('GET', '/v1/agent/checks'), 'the answer'),
  )) {
    if (Type !== 'maintenance') continue;
    print(ServiceID ? 'Service:' : 'Node:');
    printTable([ServiceID ? ['  ID:', ServiceID] : ['  Name:', Node], ['  Reason:', Notes]]);
    print();
  }
}
