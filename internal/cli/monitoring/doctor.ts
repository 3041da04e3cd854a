import { type HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { counted } from '../../lib/text/amounts.js';
import { withoutControls } from '../../lib/text/controls.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, Exit, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { formatFlag, wantsJson } from '../format.js';

/** 1 means that the command itself failed. */
const TROUBLE = 2;

const { string, boolean, list, optional } = shape;
const problemShape = lenient({
  Check: string,
  Subject: string,
  Severity: string,
  Node: string,
  Summary: string,
  Advice: string,
  Since: optional(string),
});
const clusterShape = lenient({
  Datacenter: string,
  Servers: list(lenient({ Name: string, Examined: boolean, Leader: boolean })),
  Problems: list(problemShape),
});
const agentShape = lenient({ Node: string, Problems: list(problemShape) });

type Problem = ReturnType<typeof problemShape>;
type Diagnosis = ReturnType<typeof clusterShape>;

const SEVERITIES = ['error', 'warning', 'notice'];

export const doctor = defineCliCommand({
  usage: '',
  description: [
    'Examines the servers and the agent that it is pointed at, and says what is wrong and what to do. It needs operator',
    'read, and works without a leader. The exit code is 0 if there is no error or warning, 2 if there is, and 1 if it',
    'could not ask.',
  ].join('\n'),
  flags: { format: formatFlag, datacenter: apiFlags.datacenter, ...connectionFlags },
  arity: [0, 0],
  async run({ flags }) {
    const isJson = wantsJson(flags.format);
    const api = await connect(flags);
    const [cluster, own] = await Promise.all([examineServers(api), flags.datacenter ? undefined : examineAgent(api)]);
    const isServer = cluster.Servers.some(({ Name }) => Name === own?.Node);
    const isKnown = ({ Check, Subject }: Problem): boolean =>
      Subject !== '' && cluster.Problems.some((other) => other.Check === Check && other.Subject === Subject);
    const problems = [...cluster.Problems, ...(isServer ? [] : (own?.Problems ?? []).filter((each) => !isKnown(each)))];
    problems.sort((a, b) => SEVERITIES.indexOf(a.Severity) - SEVERITIES.indexOf(b.Severity));
    const isHealthy = problems.every(({ Severity }) => Severity === 'notice');
    const diagnosis = { ...cluster, Problems: problems.map((each) => ({ ...each, Since: each.Since ?? null })) };
    if (isJson) print(stringifyJson({ Healthy: isHealthy, ...diagnosis }, '    '));
    else
      for (const line of linesOf({ ...cluster, Problems: problems }, isServer ? undefined : own?.Node))
        print(withoutControls(line));
    if (!isHealthy) throw new Exit(TROUBLE);
  },
});

async function examineServers(api: HttpApi): Promise<Diagnosis> {
  try {
    return clusterShape(await api.call('GET', '/v1/operator/doctor'), 'the answer');
  } catch (error) {
    // A client agent that reaches no server answers 503, and that is a finding.
    if (!(error instanceof HttpStatusError && error.status === 503)) throw error;
    const problem = {
      Check: 'leader',
      Subject: 'servers',
      Severity: 'error',
      Node: '',
      Summary: `No server could be examined: ${error.text}.`,
      Advice: "Check that the servers are running, and that this agent's retry_join names them.",
      Since: undefined,
    };
    return { Datacenter: '', Servers: [], Problems: [problem] };
  }
}

/** A client agent that reaches no server may be unable to check the token. */
async function examineAgent(api: HttpApi): Promise<ReturnType<typeof agentShape> | undefined> {
  try {
    return agentShape(await api.call('GET', '/v1/agent/problems'), 'the answer');
  } catch (error) {
    if (error instanceof HttpStatusError && (error.status === 503 || error.status === 404)) return undefined;
    throw error;
  }
}

function linesOf({ Datacenter, Servers, Problems }: Diagnosis, client: string | undefined): string[] {
  const examined = Servers.filter(({ Examined }) => Examined).map(
    ({ Name, Leader }) => `${Name}${Leader ? ' (leader)' : ''}`,
  );
  const subjects = [
    ...(examined.length > 0
      ? [`${counted(examined.length, 'server')} in ${Datacenter}: ${examined.sort().join(', ')}`]
      : []),
    ...(client ? [`the client agent ${client}`] : []),
  ];
  const count = (severity: string): number => Problems.filter(({ Severity }) => Severity === severity).length;
  const [errors, warnings] = [count('error'), count('warning')];
  return [
    ...(subjects.length > 0 ? [`Examined ${subjects.join(', and ')}.`, ''] : []),
    ...Problems.flatMap(({ Severity, Check, Node, Summary, Advice, Since }) => [
      `${Severity.toUpperCase()} ${Check}${Node ? `, seen by ${Node}` : ''}${Since ? ` since ${Since.replace(/\.\d+/, '')}` : ''}`,
      `  ${Summary}`,
      `  ${Advice}`,
      '',
    ]),
    errors + warnings === 0
      ? 'No trouble was found.'
      : `Found ${counted(errors, 'error')} and ${counted(warnings, 'warning')}. docs/runbook.md has a section on each.`,
  ];
}
