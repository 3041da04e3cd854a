import { invalid } from '../../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { type Json, parseJson, stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { decodeText } from '../../lib/text/decode.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, Exit, print, printTable } from '../command.js';
import { flag } from '../flags.js';
import { readInput } from '../input.js';

const BASE = '/v1/connect/intentions';
const { string } = shape;

const intentionShape = lenient({
  ID: string,
  SourceNS: string,
  SourceName: string,
  DestinationNS: string,
  DestinationName: string,
  Action: string,
  Permissions: shape.list((value) => value),
  Description: string,
  Meta: shape.map(string),
  Precedence: shape.integer,
  CreatedAt: string,
});

type Intention = ReturnType<typeof intentionShape>;

export const create = defineCliCommand({
  usage: 'SOURCE DESTINATION | -file FILE...',
  description: 'Allows or denies connections from one service to another. Either may be * or NAMESPACE/NAME.',
  flags: {
    allow: flag.switch('Allow them, which is the default'),
    deny: flag.switch('Deny them'),
    file: flag.switch('The arguments are files, each with one intention in JSON'),
    replace: flag.switch('Replace one that is there'),
    meta: flag.pairs('Metadata'),
    ...apiFlags,
  },
  arity: [1, Number.POSITIVE_INFINITY],
  async run({ flags, args }) {
    if (flags.allow && flags.deny) throw invalid('give -allow or -deny, not both');
    if (flags.file && (flags.allow || flags.deny || flags.meta.length > 0))
      throw invalid('with -file, the files hold the action and the metadata');
    if (!flags.file && args.length !== 2) throw invalid('give a source and a destination');
    const api = await connect(flags);
    const [[SourceName, SourceNS] = [], [DestinationName, DestinationNS] = []] = args.map((end) =>
      end.split('/').reverse(),
    );
    const typed = {
      SourceName,
      SourceNS,
      DestinationName,
      DestinationNS,
      Action: flags.deny ? 'deny' : 'allow',
      Meta: Object.fromEntries(flags.meta),
    };
    const all = flags.file
      ? await Promise.all(args.map(async (file) => parseJson(decodeText(await readInput(file)), file)))
      : [typed];
    for (const json of all) {
      const intention = intentionShape(json, 'the intention');
      const isReplaced = flags.replace && (await find(api, endsOf(intention)).catch(orNothing)) !== undefined;
      if (isReplaced) await api.call('PUT', `${BASE}/exact`, endsOf(intention), stringifyJson(json));
      else await api.call('POST', BASE, {}, stringifyJson(json));
      printTable([[`${isReplaced ? 'Replaced' : 'Created'}: ${describe(intention)}`]]);
    }
  },
});

export const check = defineCliCommand({
  usage: 'SOURCE DESTINATION',
  description: 'Says whether one service may connect to another. It exits with 1 if not.',
  flags: apiFlags,
  arity: [2, 2],
  async run({ flags, args: [source, destination] }) {
    const answer = await (await connect(flags)).call('GET', `${BASE}/check`, { source, destination });
    const { Allowed } = lenient({ Allowed: shape.boolean })(answer, 'the answer');
    print(Allowed ? 'Allowed' : 'Denied');
    if (!Allowed) throw new Exit(1);
  },
});

export const get = defineCliCommand({
  usage: 'SOURCE DESTINATION | ID',
  description: 'Prints an intention.',
  flags: apiFlags,
  arity: [1, 2],
  async run({ flags, args }) {
    const api = await connect(flags);
    const intention = intentionShape(await api.call('GET', ...locate(args)), 'the answer');
    const rows = [
      ['Source:', shown(intention.SourceNS, intention.SourceName)],
      ['Destination:', shown(intention.DestinationNS, intention.DestinationName)],
      ['Action:', actionOf(intention)],
      ['ID:', intention.ID],
      ['Description:', intention.Description],
      ...Object.entries(intention.Meta).map(([key, value]) => [`Meta[${key}]:`, value]),
      ['Created At:', intention.CreatedAt],
    ];
    printTable(rows.filter(([, value]) => value));
  },
});

export const remove = defineCliCommand({
  usage: 'SOURCE DESTINATION | ID',
  description: 'Deletes an intention.',
  flags: apiFlags,
  arity: [1, 2],
  async run({ flags, args }) {
    await (await connect(flags)).call('DELETE', ...locate(args));
    print('Intention deleted.');
  },
});

export const list = defineCliCommand({
  usage: '',
  description: 'Lists the intentions, from the highest precedence.',
  flags: apiFlags,
  arity: [0, 0],
  async run({ flags }) {
    const all = shape.list(intentionShape)(await (await connect(flags)).call('GET', BASE), 'the answer');
    if (all.length === 0) return print('There are no intentions.');
    const rows = all.map((each) => [
      each.ID,
      shown(each.SourceNS, each.SourceName),
      actionOf(each),
      shown(each.DestinationNS, each.DestinationName),
      String(each.Precedence),
    ]);
    printTable([['ID', 'Source', 'Action', 'Destination', 'Precedence'], ...rows]);
  },
});

export const match = defineCliCommand({
  usage: 'NAME',
  description: 'Lists the intentions that apply to a service, in order of precedence.',
  flags: {
    source: flag.switch('Those from it'),
    destination: flag.switch('Those to it, which is the default'),
    ...apiFlags,
  },
  arity: [1, 1],
  async run({ flags, args: [name = ''] }) {
    if (flags.source && flags.destination) throw invalid('give -source or -destination, not both');
    const answer = await (await connect(flags)).call('GET', `${BASE}/match`, {
      by: flags.source ? 'source' : 'destination',
      name,
    });
    const matches = Object.values(shape.map(shape.list(intentionShape))(answer, 'the answer')).flat();
    printTable(matches.map((each) => [describe(each)]));
  },
});

type Ends = { source: string | undefined; destination: string | undefined };

function locate([first, destination]: readonly string[]): [path: string, params: Ends | undefined] {
  return destination === undefined
    ? [`${BASE}/${first}`, undefined]
    : [`${BASE}/exact`, { source: first, destination }];
}

function find(api: HttpApi, ends: Ends): Promise<Json | undefined> {
  return api.call('GET', `${BASE}/exact`, ends);
}

function orNothing(error: unknown): undefined {
  if (!(error instanceof HttpStatusError && error.status === 404)) throw error;
}

function endsOf({ SourceNS, SourceName, DestinationNS, DestinationName }: Intention): Ends {
  const joined = (...parts: string[]): string => parts.filter(Boolean).join('/');
  return { source: joined(SourceNS, SourceName), destination: joined(DestinationNS, DestinationName) };
}

function shown(namespace: string, name: string): string {
  return ['', 'default'].includes(namespace) ? name : `${namespace}/${name}`;
}

function actionOf({ Action, Permissions: { length } }: Intention): string {
  return Action || `${length} permission${length === 1 ? '' : 's'}`;
}

function describe(intention: Intention): string {
  const { SourceNS, SourceName, DestinationNS, DestinationName } = intention;
  return `${shown(SourceNS, SourceName)} => ${shown(DestinationNS, DestinationName)} (${actionOf(intention)})`;
}
