import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { setImmediate } from 'node:timers/promises';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { must } from '../support/discovery.js';
import { scratchDirectory, serverFor } from '../support/server.js';

function frame(stream, text) {
  const header = Buffer.from([stream, 0, 0, 0, 0, 0, 0, Buffer.byteLength(text)]);
  return Buffer.concat([header, Buffer.from(text)]);
}

/** A stand-in for the Docker Engine API. It has the container "web", where a command's argument is its exit code. */
async function dockerFor(t) {
  const commands = [];
  const server = createServer(async (request, response) => {
    const [, kind, id, verb] = request.url.split('/');
    const answer = (status, body) => response.writeHead(status).end(JSON.stringify(body));
    if (kind === 'containers' && id !== 'web') return answer(404, { message: `No such container: ${id}` });
    if (kind === 'containers') return answer(201, { Id: String(commands.push((await json(request)).Cmd) - 1) });
    if (verb === 'json') return answer(200, { Running: false, ExitCode: Number(commands[id][1]) });
    await json(request);
    // Docker takes the connection over, and ends the answer by closing it.
    request.socket.write('HTTP/1.1 200 OK\r\nContent-Type: application/vnd.docker.raw-stream\r\n\r\n');
    for (const byte of Buffer.concat([frame(1, 'out é\n'), frame(1, ''), frame(2, 'err')])) {
      request.socket.write(Buffer.of(byte));
      await setImmediate();
    }
    if (commands[id][0] !== 'hang') request.socket.end();
  });
  const path = join(scratchDirectory(), 'docker.sock');
  await once(server.listen(path), 'listening');
  t.teardown(() => server.close().closeAllConnections());
  process.env.DOCKER_HOST = `unix://${path}`;
}

const check = (Name, Args, more = {}) => ({
  Name,
  Args,
  DockerContainerID: 'web',
  Shell: '/bin/sh',
  Interval: '1s',
  ...more,
});

t.test("a command's exit code and output are the check's", async (t) => {
  await dockerFor(t);
  const { http } = await serverFor(t, { config: 'enable_script_checks = true' });
  const checks = [
    ...['0', '1', '2'].map((code) => check(`exit-${code}`, ['exit', code])),
    check('gone', ['true'], { DockerContainerID: 'gone' }),
    check('slow', ['hang'], { Timeout: '500ms' }),
  ];
  for (const each of checks) await must(http.put('/v1/agent/check/register', each));
  const results = await waitFor(async () => {
    const all = (await http.get('/v1/agent/checks')).json;
    return Object.values(all).every(({ Output }) => Output) && all;
  });
  t.match(results, {
    'exit-0': { Type: 'docker', Status: 'passing', Output: /^out é\nerr$/ },
    'exit-1': { Status: 'warning' },
    'exit-2': { Status: 'critical' },
    gone: { Status: 'critical', Output: 'No such container: gone' },
    slow: { Status: 'critical', Output: 'timed out after 500ms' },
  });
  t.match(await http.put('/v1/agent/check/register', check('a', ['true'], { DockerContainerID: '..' })), {
    status: 400,
  });
});

t.test('it is a script, and needs the same permission', async (t) => {
  const { http } = await serverFor(t, { config: 'enable_local_script_checks = true' });
  t.match(await http.put('/v1/agent/check/register', check('a', ['true'])), {
    status: 400,
    text: 'Scripts are disabled',
  });
});
