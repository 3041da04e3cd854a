import { invalid, PraetorError } from '../../lib/errors.js';
import type { HttpApi } from '../../lib/http/http-api.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { isJsonObject, stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { formatDuration } from '../../lib/time/duration.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print } from '../command.js';
import { flag } from '../flags.js';
import { formatFlag, wantsJson } from '../format.js';

const CONFIGURATION = '/v1/operator/autopilot/configuration';

const { string, boolean, integer, list, map } = shape;
const stateShape = lenient({
  Healthy: boolean,
  FailureTolerance: integer,
  Leader: string,
  Voters: list(string),
  Servers: map(
    lenient({
      Name: string,
      Address: string,
      Version: string,
      Status: string,
      NodeType: string,
      NodeStatus: string,
      Healthy: boolean,
      LastContact: string,
      LastTerm: integer,
      LastIndex: integer,
      Meta: map(string),
    }),
  ),
});

async function settingsOf(api: HttpApi): Promise<JsonObject> {
  const settings = await api.call('GET', CONFIGURATION);
  if (!isJsonObject(settings)) throw invalid('the agent has answered without settings');
  return settings;
}

export const getConfig = defineCliCommand({
  usage: '',
  description: "Prints autopilot's settings.",
  flags: apiFlags,
  arity: [0, 0],
  async run({ flags }) {
    for (const [name, value] of Object.entries(await settingsOf(await connect(flags))))
      if (!name.endsWith('Index')) print(`${name} = ${value === '' ? '""' : value}`);
  },
});

export const setConfig = defineCliCommand({
  usage: '',
  description: "Changes autopilot's settings, and keeps those that it is not given.",
  flags: {
    'cleanup-dead-servers': flag.switch('Remove dead servers. Turn it off with -cleanup-dead-servers=false'),
    'last-contact-threshold': flag.duration('How long a healthy server may go without contact with the leader'),
    'max-trailing-logs': flag.uint64('N', 'How many entries a healthy server may be behind'),
    'min-quorum': flag.uint64('N', 'How many voters to keep when dead servers are removed'),
    'server-stabilization-time': flag.duration('How long a new server is healthy before it votes'),
    ...apiFlags,
  },
  arity: [0, 0],
  async run({ flags, given }) {
    const api = await connect(flags);
    const stored = await settingsOf(api);
    const text = (ms: number | undefined): string | undefined => (ms === undefined ? undefined : formatDuration(ms));
    const changes = Object.entries({
      CleanupDeadServers: given.some(({ name }) => name === 'cleanup-dead-servers')
        ? flags['cleanup-dead-servers']
        : undefined,
      LastContactThreshold: text(flags['last-contact-threshold']),
      MaxTrailingLogs: flags['max-trailing-logs'],
      MinQuorum: flags['min-quorum'],
      ServerStabilizationTime: text(flags['server-stabilization-time']),
    }).filter(([, value]) => value !== undefined);
    const body = stringifyJson({ ...stored, ...Object.fromEntries(changes) });
    if (!(await api.call('PUT', CONFIGURATION, { cas: String(stored.ModifyIndex) }, body)))
      throw new PraetorError('aborted', 'the settings were changed meanwhile: try again');
    print('Configuration updated!');
  },
});

export const state = defineCliCommand({
  usage: '',
  description: "Prints the cluster's health, and each server's state.",
  flags: { format: formatFlag, ...apiFlags },
  arity: [0, 0],
  async run({ flags }) {
    const isJson = wantsJson(flags.format);
    const json = await (await connect(flags)).call('GET', '/v1/operator/autopilot/state');
    if (isJson) return print(stringifyJson(json ?? null, '    '));
    const { Voters, Servers, ...summary } = stateShape(json, 'the answer');
    const servers = Object.entries(Servers).flatMap(([id, { Meta, ...fields }]) => [
      `   ${id}`,
      ...linesOf(fields, '      '),
      '      Meta',
      ...Object.entries(Meta).map((pair) => `         ${pair.map((each) => JSON.stringify(each)).join(': ')}`),
    ]);
    const lines = [...linesOf(summary, ''), 'Voters:', ...Voters.map((id) => `   ${id}`), 'Servers:', ...servers];
    for (const line of lines) print(line.replace(/\p{Cc}/gu, '?'));
  },
});

function linesOf(fields: object, indent: string): string[] {
  return Object.entries(fields).map(
    ([name, value]) => indent + `${name.replace(/(?<=[a-z])[A-Z]/g, ' $&')}:`.padEnd(19) + value,
  );
}
