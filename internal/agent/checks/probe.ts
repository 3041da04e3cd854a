import { messageOf, systemCodeOf } from '../../lib/errors.js';
import { callUrl } from '../../lib/http/http-call.js';
import { runProgram } from '../../lib/process/program.js';
import { withDeadline } from '../../lib/time/clock.js';
import { formatDuration } from '../../lib/time/duration.js';
import type { Result } from '../local/local-state.js';
import { execInContainer } from './docker.js';
import { firstBytes, Tail } from './output.js';
import type { SecuredProbe as Probe } from './probe-tls.js';
import { probeGrpc, probeH2Ping, probeTcp, probeUdp } from './socket-probes.js';

const TIMEOUT_MS = { script: 30_000, other: 10_000 };

/** It must end soon after the signal aborts. Throwing makes the check critical. */
type Prober = (probe: Probe, signal: AbortSignal, output: Tail) => Promise<Result>;

const probers: Readonly<Record<string, Prober>> = {
  http: probeHttp,
  script: probeScript,
  docker: probeScript,
  tcp: probeTcp,
  udp: probeUdp,
  grpc: probeGrpc,
  h2ping: probeH2Ping,
};

/** Runs a check once. It never rejects. */
export function probeOnce(type: string, probe: Probe, maxOutputBytes: number, lifetime: AbortSignal): Promise<Result> {
  const timeoutMs = probe.timeoutMs || (probe.args.length > 0 ? TIMEOUT_MS.script : TIMEOUT_MS.other);
  const output = new Tail(maxOutputBytes);
  return withDeadline(timeoutMs, lifetime, async (signal) => {
    try {
      const prober = probers[type];
      if (!prober) throw new Error(`this version has no checks of type ${type}`);
      return await prober(probe, signal, output);
    } catch (error) {
      const reason = signal.aborted
        ? `timed out after ${formatDuration(timeoutMs)}`
        : messageOf(error) || systemCodeOf(error);
      const said = output.toString();
      return {
        status: 'critical',
        output: firstBytes(`${describe(type, probe)}: ${reason}`, maxOutputBytes) + (said && `\n\n${said}`),
      };
    }
  });
}

function describe(type: string, { method, http, tcp, udp, grpc, h2ping, args, dockerContainerId }: Probe): string {
  // The password in a URL is masked, because check outputs are stored in the catalog.
  if (type === 'http') return `HTTP ${method || 'GET'} ${http.replace(/(?<=\/\/)[^/?#]*@/, '')}`;
  if (type === 'docker') return `Running ${args[0]} in the container ${dockerContainerId}`;
  return type === 'script' ? `Running ${args[0]}` : `${type.toUpperCase()} ${tcp || udp || grpc || h2ping}`;
}

async function probeHttp(probe: Probe, signal: AbortSignal, output: Tail): Promise<Result> {
  const { status, reason } = await callUrl(
    {
      url: probe.http,
      method: probe.method || 'GET',
      defaultHeaders: { 'User-Agent': 'Consul Health Check', Accept: 'text/plain, text/*, */*' },
      headers: Object.fromEntries(Object.entries(probe.header).map(([name, { values }]) => [name, values])),
      body: probe.body,
      followsRedirects: !probe.disableRedirects,
      tls: probe.tls,
    },
    output.add,
    signal,
  );
  const failing = status === 429 ? 'warning' : 'critical';
  return {
    status: status >= 200 && status < 300 ? 'passing' : failing,
    output: `${describe('http', probe)}: ${status} ${reason} Output: ${output}`,
  };
}

async function probeScript(
  { args, dockerContainerId: container }: Probe,
  signal: AbortSignal,
  output: Tail,
): Promise<Result> {
  const code = await (container
    ? execInContainer(container, args, output.add, signal)
    : runProgram(args, { onOutput: output.add }, signal));
  return { status: ['passing', 'warning'][code] ?? 'critical', output: output.toString() };
}
