import { readFileSync } from 'node:fs';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { launch, praetor } from '../support/binary.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory, serverFor } from '../support/server.js';

const PYTHON = '/usr/bin/python3';

t.test('the Python example leads, resumes, hands over, and is fenced', async (t) => {
  const { url, http, addresses } = await serverFor(t, { ports: { grpc: 0 } });
  const [cwd, stubs] = [inRepository('examples/python'), scratchDirectory()];
  const env = {
    CONSUL_HTTP_ADDR: url,
    CONSUL_GRPC_ADDR: addresses.grpc[0],
    LEASE_MS: '2000',
    PYTHONPATH: stubs,
    STUBS: stubs,
    no_proxy: '*',
  };
  const [, generate] = /^(python3 -m grpc_tools.*?[^\\])$/ms.exec(
    readFileSync(inRepository('docs/controller-protocol.md'), 'utf8'),
  );
  t.match(await launch('sh', ['-c', generate.replace('python3', PYTHON)], { cwd, env }).exited, { code: 0 });
  t.match(await praetor(['type', 'register', 'greeting.proto'], { cwd, env }), { code: 0 });
  const greet = (name, text) => http.put(`/api/hello/v1/greeting/${name}`, { data: { text } });
  const shows = (name, text) => waitFor(async () => (await http.get(`/v1/kv/hello/${name}?raw`)).text === text, 20_000);
  const replica = () => {
    const run = launch(PYTHON, ['-B', 'controller.py'], { cwd, env });
    t.teardown(() => run.stop());
    return run;
  };

  await greet('listed', 'one');
  const first = replica();
  await shows('listed', 'one');
  const second = replica();
  await greet('watched', 'two');
  await shows('watched', 'two');
  t.match(await praetor(['resource', 'wait', '-for=condition=Published', 'greeting', 'watched'], { env }), { code: 0 });

  first.child.kill('SIGSTOP');
  await greet('watched', 'three');
  await shows('watched', 'three');
  t.match(second.stderr, 'this replica leads');
  const { uid } = (await http.get('/api/core/v1/lease/hello/greeter')).json.id;
  first.child.kill('SIGCONT');
  await waitFor(() => first.stderr.includes('no longer leads'));
  t.equal((await http.get('/api/core/v1/lease/hello/greeter')).json.id.uid, uid);
  await http.del('/api/hello/v1/greeting/listed');
  await shows('listed', '');
});
