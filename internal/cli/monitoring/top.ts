import { stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { counted, percent } from '../../lib/text/amounts.js';
import { withoutControls } from '../../lib/text/controls.js';
import { formatDuration } from '../../lib/time/duration.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print, printTable } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';
import { formatFlag, wantsJson } from '../format.js';

const { string, boolean, list, number } = shape;
const figures = { Requests: number, ProcessorMs: number };
const topShape = lenient({
  ...figures,
  Seconds: number,
  Servers: list(lenient({ Name: string, Answered: boolean })),
  Sources: list(lenient({ Address: string, Agent: string, ...figures })),
  Tokens: list(lenient({ AccessorID: string, ...figures })),
  Routes: list(lenient({ Route: string, ...figures })),
  KeyPrefixes: list(lenient({ Prefix: string, ...figures })),
});

export const top = defineCliCommand({
  usage: '',
  description: [
    'Prints the sources, tokens, routes and key prefixes that have put the most load on the servers lately. A source is',
    'the address of a caller, with the agent that it called. It needs operator read.',
  ].join('\n'),
  flags: {
    window: flag.duration('How far to look back (default: 1m, at most 5m)'),
    sort: flag.string('ORDER', '"time" for processor time (the default), or "requests"'),
    limit: flag.uint64('N', 'How many rows each table has (default: 10, at most 50)'),
    format: formatFlag,
    datacenter: apiFlags.datacenter,
    ...connectionFlags,
  },
  arity: [0, 0],
  async run({ flags }) {
    const isJson = wantsJson(flags.format);
    const window = flags.window === undefined ? undefined : formatDuration(flags.window);
    const query = { window, sort: flags.sort, limit: flags.limit?.toString() };
    const json = await (await connect(flags)).call('GET', '/v1/operator/top', query);
    if (isJson) return print(stringifyJson(json ?? null, '    '));
    const all = topShape(json, 'the answer');
    const answered = all.Servers.filter(({ Answered }) => Answered).length;
    print(
      `${counted(all.Requests, 'request')} took ${Math.round(all.ProcessorMs)} ms of processor time on ${counted(answered, 'server')} in the last ${Math.round(all.Seconds)} s.`,
    );
    for (const { Name } of all.Servers.filter(({ Answered }) => !Answered))
      print(withoutControls(`The server ${Name} has not answered, and is not counted.`));
    const table = <Row extends Pick<typeof all, keyof typeof figures>>(
      heading: readonly string[],
      rows: readonly Row[],
      cells: (row: Row) => string[],
    ): void => {
      if (rows.length === 0) return;
      print();
      printTable([
        [...heading, 'REQUESTS', 'PER SECOND', 'TIME (ms)', 'SHARE OF TIME'],
        ...rows.map((row) => [
          ...cells(row),
          String(row.Requests),
          (row.Requests / all.Seconds).toFixed(1),
          row.ProcessorMs.toFixed(1),
          percent(row.ProcessorMs / all.ProcessorMs || 0),
        ]),
      ]);
    };
    table(['SOURCE', 'AGENT'], all.Sources, ({ Address, Agent }) => [Address || '(local)', Agent]);
    table(
      ['TOKEN'],
      all.Tokens.filter(({ AccessorID }) => AccessorID),
      ({ AccessorID }) => [AccessorID],
    );
    table(['ROUTE'], all.Routes, ({ Route }) => [Route]);
    table(['KEY PREFIX'], all.KeyPrefixes, ({ Prefix }) => [Prefix || '(top level)']);
  },
});
