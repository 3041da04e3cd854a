import { createInterface } from 'node:readline';
import { readLayers } from '../../lib/config/layers.js';
import { block, itemsOf } from '../../lib/config/setting.js';
import { invalid, messageOf, PraetorError, quote } from '../../lib/errors.js';
import { HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { type Json, parseJson, stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { parseBoolean } from '../../lib/text/boolean.js';
import { taskJson } from '../../sync/api/json.js';
import { USUAL_BUFFER } from '../../sync/config/config.js';
import { raw } from '../../sync/config/parts.js';
import { taskFrom } from '../../sync/config/task.js';
import { tlsOptionsOf } from '../../sync/connection.js';
import { defineCliCommand, print, printError } from '../command.js';
import { type FlagValues, flag } from '../flags.js';

const apiFlags = {
  'http-addr': flag.string('ADDRESS', "The daemon's API (CTS_ADDRESS; default: http://localhost:8558)"),
  port: flag.string('PORT', 'Its port on this machine, instead'),
  token: flag.string('TOKEN', 'An ACL token that may write the task (CONSUL_HTTP_TOKEN)'),
  'ssl-verify': flag.switch("Check the daemon's certificate (CTS_SSL_VERIFY)", true),
  'ca-cert': flag.string('FILE', 'The certificate authority to trust (CTS_CACERT)'),
  'ca-path': flag.string('DIR', 'A directory of them (CTS_CAPATH)'),
  'client-cert': flag.string('FILE', 'The certificate to present (CTS_CLIENT_CERT)'),
  'client-key': flag.string('FILE', 'Its private key (CTS_CLIENT_KEY)'),
};
const askingFlags = { 'auto-approve': flag.switch('Do not ask'), ...apiFlags };

type Send = (method: string, path: string, body?: Json, run?: 'inspect' | 'now') => Promise<Json | undefined>;

const inspection = lenient({ inspect: lenient({ changes_present: shape.boolean, plan: shape.string }) });

export const create = defineCliCommand({
  usage: '',
  description: 'Shows what a new task would change, and then creates and runs it.',
  flags: { 'task-file': flag.string('FILE', 'A file with one task block'), ...askingFlags },
  arity: [0, 0],
  async run({ flags }) {
    if (!flags['task-file']) throw invalid('give -task-file');
    const [node, another] = block({ task: raw })(
      await readLayers({ paths: [flags['task-file']], allowsNull: true }),
      '',
      printError,
    ).task.flatMap(itemsOf);
    if (!node || another) throw invalid('the file must hold exactly one task');
    const task = taskFrom(node, { buffer: USUAL_BUFFER, services: new Map(), warn: printError }, true);
    const [send, body] = [await connect(flags), { task: taskJson(task) }];
    print(`==> Inspecting what the task '${task.name}' would change...\n`);
    print(inspection(await send('POST', '/v1/tasks', body, 'inspect'), 'the answer').inspect.plan);
    await approval(flags, 'Creating the task makes these changes, and whatever later changes in the cluster call for.');
    await send('POST', '/v1/tasks', body, 'now');
    print(`==> Task '${task.name}' created`);
  },
});

export const enable = defineCliCommand({
  usage: 'NAME',
  description: 'Shows what a task would change, and then enables and runs it.',
  flags: askingFlags,
  arity: [1, 1],
  async run({ flags, args: [name] }) {
    const [send, path] = [await connect(flags), `/v1/tasks/${name}`];
    print(`==> Inspecting what the task '${name}' would change...\n`);
    const { plan, changes_present: hasChanges } = inspection(
      await send('PATCH', path, { enabled: true }, 'inspect'),
      'the answer',
    ).inspect;
    print(plan);
    if (hasChanges)
      await approval(
        flags,
        'Enabling the task makes these changes, and whatever later changes in the cluster call for.',
      );
    await send('PATCH', path, { enabled: true }, 'now');
    print(`==> '${name}' enable complete!`);
  },
});

export const disable = defineCliCommand({
  usage: 'NAME',
  description: 'Keeps a task from running. A run that has begun goes on.',
  flags: apiFlags,
  arity: [1, 1],
  async run({ flags, args: [name] }) {
    await (await connect(flags))('PATCH', `/v1/tasks/${name}`, { enabled: false });
    print(`==> '${name}' disable complete!`);
  },
});

export const remove = defineCliCommand({
  usage: 'NAME',
  description: 'Deletes a task. What it has made stays, and a run that has begun goes on.',
  flags: askingFlags,
  arity: [1, 1],
  async run({ flags, args: [name] }) {
    const send = await connect(flags);
    await approval(flags, `The task '${name}' will be deleted. What it has made will not be destroyed.`);
    await send('DELETE', `/v1/tasks/${name}`);
    print(`==> Task '${name}' deleted`);
  },
});

async function approval(flags: FlagValues<typeof askingFlags>, consequence: string): Promise<void> {
  if (flags['auto-approve']) return;
  process.stdout.write(`==> ${consequence}\n    Enter "yes" to go on: `);
  for await (const line of createInterface({ input: process.stdin })) {
    if (line.trim() === 'yes') return void process.stdin.destroy();
    break;
  }
  process.stdin.destroy();
  throw new PraetorError('canceled', 'it was not approved, and nothing has changed');
}

async function connect(flags: FlagValues<typeof apiFlags>): Promise<Send> {
  const { env } = process;
  if (flags.port && flags['http-addr']) throw invalid('give -http-addr or -port, not both');
  const address = flags.port ? `localhost:${flags.port}` : flags['http-addr'] || env.CTS_ADDRESS || 'localhost:8558';
  const url = (address.includes('://') ? address : `http://${address}`).replace(/\/$/, '');
  if (!/^https?:/.test(url) || !URL.canParse(url)) throw invalid(`${quote(address)} is not the address of a daemon`);
  const token = flags.token ?? env.CONSUL_HTTP_TOKEN;
  const api = new HttpApi({
    url,
    headers: { 'Content-Type': 'application/json', ...(token && { 'X-Consul-Token': token }) },
    options: await tlsOptionsOf({
      verify: flags['ssl-verify'] && parseBoolean(env.CTS_SSL_VERIFY || 'true'),
      ca_cert: flags['ca-cert'] ?? env.CTS_CACERT,
      ca_path: flags['ca-path'] ?? env.CTS_CAPATH,
      cert: flags['client-cert'] ?? env.CTS_CLIENT_CERT,
      key: flags['client-key'] ?? env.CTS_CLIENT_KEY,
    }),
    explain: (cause) =>
      new PraetorError(
        'unavailable',
        `cannot reach the daemon at ${url}: ${messageOf(cause) || 'no connection'}. Check that it runs, or set -http-addr`,
      ),
  });
  return (method, path, body, run) =>
    api.call(method, path, { run }, body === undefined ? undefined : stringifyJson(body)).catch(explain);
}

function explain(error: unknown): never {
  if (!(error instanceof HttpStatusError && error.text.startsWith('{'))) throw error;
  const { message } = lenient({ error: lenient({ message: shape.string }) })(
    parseJson(error.text, 'the answer'),
    'the answer',
  ).error;
  throw new PraetorError('unknown', message);
}
