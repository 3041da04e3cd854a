import { readdirSync, readFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { FREE_PORTS, launch } from '../support/binary.js';
import { registryFor } from '../support/registry.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory } from '../support/server.js';

const root = inRepository();
const guide = readFileSync(join(root, 'docs/first-type.md'), 'utf8');

// Only two things differ from a user's: the registry is on loopback, and the agent takes free ports.
t.test("the guide's commands lead from an empty folder to a running controller", async (t) => {
  const [packed, cwd] = [scratchDirectory(), scratchDirectory()];
  await launch('npm', ['pack', '--ignore-scripts', '--offline', root], { cwd: packed }).exited;
  const env = {
    ...Object.fromEntries(Object.keys(process.env).flatMap((name) => (/^npm_/i.test(name) ? [[name, undefined]] : []))),
    PATH: process.env.PATH.split(delimiter)
      .filter((folder) => !folder.includes('node_modules'))
      .join(delimiter),
    npm_config_registry: await registryFor(t, root),
    npm_config_noproxy: '127.0.0.1',
    npm_config_cache: scratchDirectory(),
    npm_config_audit: 'false',
    npm_config_update_notifier: 'false',
  };
  const [setUp, agent, register, controller, look, ...more] = [...guide.matchAll(/```sh\n(.*?)\n```/gs)].map(
    ([, block]) => block,
  );
  t.same(more, []);
  const shell = (script, folder = join(cwd, 'banner')) => launch('setsid', ['sh', '-ec', script], { cwd: folder, env });
  const leaveRunning = (script) => {
    const run = shell(script);
    t.teardown(() => run.code ?? process.kill(-run.child.pid, 'SIGKILL'));
    return run;
  };

  const installed = await shell(setUp.replace(/path\/to\/\S+/, join(packed, readdirSync(packed)[0])), cwd).exited;
  t.match(installed, { code: 0, stdout: /pass 1/ });
  const running = leaveRunning(`${agent} ${FREE_PORTS.join(' ')}`);
  const { http, grpc } = JSON.parse(await waitFor(() => /^.*is listening.*\n/m.exec(running.stdout)?.[0], 60_000));
  Object.assign(env, { CONSUL_HTTP_ADDR: http[0], CONSUL_GRPC_ADDR: grpc[0] });
  t.match(await shell(register).exited, { code: 0, stdout: 'Registered banner.v1.Banner' });
  leaveRunning(controller);
  await waitFor(async () => /Published.*hello at/s.test((await shell(look).exited).stdout), 60_000);
  t.equal((await fetch(`http://${http[0]}/ui/assets/main.js`)).status, 200, 'the package has the console');
});
