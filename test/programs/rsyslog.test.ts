import '../support/isolated.js';
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { agentFor, FREE_PORTS, praetor } from '../support/binary.js';
import { eventually } from '../support/fleet.js';
import { programFor } from '../support/programs.js';
import { scratchDirectory } from '../support/server.js';

// In this mount namespace, the machine's own daemon is out of reach.
if (existsSync('/dev/log')) execFileSync('mount', ['--bind', '/dev/null', '/dev/log']);
execFileSync('mount', ['-t', 'tmpfs', 'none', '/var/run']);

t.test('without a daemon, the agent does not start', async (t) => {
  t.match(await praetor(['agent', '-dev', '-syslog', ...FREE_PORTS]), { code: 1, stderr: /needs a syslog daemon/ });
});

t.test('lines reach rsyslog with their facility and severity, also after it has restarted', async (t) => {
  const folder = scratchDirectory();
  const [settings, output] = [join(folder, 'rsyslog.conf'), join(folder, 'messages')];
  writeFileSync(output, '');
  writeFileSync(
    settings,
    `module(load="imuxsock" SysSock.Name="/var/run/syslog")
     template(name="parts" type="string" string="%syslogfacility-text% %syslogseverity-text% %programname% %msg%\\n")
     action(type="omfile" file="${output}" template="parts")`,
  );
  const start = async () => {
    const daemon = programFor(t, ['rsyslogd', '-n', '-f', settings, '-i', 'NONE']);
    await eventually(() => existsSync('/var/run/syslog'));
    return daemon;
  };
  const received = (pattern) => eventually(() => pattern.exec(readFileSync(output, 'utf8')));
  const daemon = await start();
  const agent = await agentFor(t, ['-dev', '-syslog', '-hcl', 'syslog_facility = "local3"']);
  await received(/^local3 notice praetor +\{.*is listening/m);
  await agent.http.get('/v1/kv/a%0Ab?index=x');
  t.match(JSON.parse((await received(/^local3 warning praetor +(.*was refused.*)/m))[1]), { status: 400 });

  await daemon.stop('SIGTERM');
  let n = 0;
  const refuse = () => agent.http.get('/v1/kv/a?index=x', { 'X-Consul-Token': `t${n++}` });
  await eventually(async () => (await refuse()) && agent.stdout.includes('lines are missing from syslog'));
  await start();
  await agent.stop('SIGTERM');
  await received(/"stopped"/);
  t.equal(agent.stdout.match(/lines are missing/g).length, 1);
});
