import { fileURLToPath } from 'node:url';
import { runTool } from '../process.js';
import type { System } from '../systems.js';
import { CONCURRENCY, type Sample } from '../workload.js';

const SCRIPT = fileURLToPath(new URL('requests.lua', import.meta.url));

/** `args` are those of the script. */
export async function wrk(
  { name, httpUrl, token }: System,
  seconds: number,
  args: readonly (string | number)[],
  connections = CONCURRENCY,
): Promise<Sample> {
  const load = ['-t1', `-c${connections}`, `-d${seconds}s`, '--timeout', '10s', '-s', SCRIPT, httpUrl];
  const output = await runTool('wrk', 'wrk', [
    ...(token ? ['-H', `X-Consul-Token: ${token}`] : []),
    ...load,
    '--',
    ...args.map(String),
  ]);
  const { errors, ...sample }: Sample & { errors: number } = JSON.parse(/^RESULT (.*)$/m.exec(output)?.[1] ?? '{}');
  if (errors !== 0) throw new Error(`${name} gave error answers:\n${output}`);
  return sample;
}

export function put(system: System, path: string, body: unknown): Promise<string> {
  return request(system, 'PUT', path, JSON.stringify(body)).then(({ text }) => text);
}

export async function request(
  { name, httpUrl, token }: System,
  method: string,
  path: string,
  body?: string,
  signal?: AbortSignal,
): Promise<{ text: string; index: string }> {
  const response = await fetch(httpUrl + path, { method, headers: { 'X-Consul-Token': token }, body, signal });
  const text = await response.text();
  if (!response.ok) throw new Error(`${name} refused a ${method} of ${path}: ${response.status} ${text}`);
  return { text, index: response.headers.get('x-consul-index') ?? '' };
}
