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
): Promise<Sample> {
  const load = ['-t1', `-c${CONCURRENCY}`, `-d${seconds}s`, '--timeout', '10s', '-s', SCRIPT, httpUrl];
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

export async function put({ name, httpUrl, token }: System, path: string, body: unknown): Promise<string> {
  const response = await fetch(httpUrl + path, {
    method: 'PUT',
    headers: { 'X-Consul-Token': token },
    body: JSON.stringify(body),
  });
  const text = await response.text();
  if (!response.ok) throw new Error(`${name} refused a PUT of ${path}: ${response.status} ${text}`);
  return text;
}
