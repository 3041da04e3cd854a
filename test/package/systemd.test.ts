// The settings and the unit of Consul's deployment guide, on the release's archive and under a real systemd.
// `npm run test:deploy` prepares the archive.
import { execFileSync } from 'node:child_process';
import {
  appendFileSync,
  chmodSync,
  copyFileSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmdirSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { waitFor } from '../../sdk/testing.js';
import { Network, SUBNET } from '../faults/network.js';
import { launch } from '../support/binary.js';
import { PATIENCE_MS } from '../support/cluster.js';
import { ARCHIVE, enterNamespaces, outputOf } from '../support/release.js';
import { inRepository } from '../support/repository.js';
import { scratchDirectory } from '../support/server.js';
import { makePki } from '../support/tls.js';

enterNamespaces(['ip', 'nsenter', 'systemctl'], []);

const UNIT = `[Unit]
Requires=network-online.target
After=network-online.target
ConditionFileNotEmpty=/etc/consul.d/consul.hcl
[Service]
Type=notify
EnvironmentFile=-/etc/consul.d/consul.env
User=consul
Group=consul
ExecStart=/usr/local/bin/praetor agent -config-dir=/etc/consul.d/
ExecReload=/usr/local/bin/praetor reload
KillMode=process
KillSignal=SIGTERM
Restart=on-failure
LimitNOFILE=65536
`;
const SHARED = `
datacenter = "dc1"
data_dir = "/opt/consul"
encrypt = "${Buffer.alloc(32, 7).toString('base64')}"
ca_file = "/etc/consul.d/certs/ca.pem"
verify_incoming = true
verify_outgoing = true
verify_server_hostname = true
retry_join = ["${SUBNET}.1"]
acl = { enabled = true default_policy = "allow" enable_token_persistence = true }
performance { raft_multiplier = 1 }
`;
const SERVER = `
server = true
bootstrap_expect = 3
bind_addr = "0.0.0.0"
client_addr = "0.0.0.0"
cert_file = "/etc/consul.d/certs/cert.pem"
key_file = "/etc/consul.d/certs/key.pem"
auto_encrypt { allow_tls = true }
connect { enabled = true }
addresses { grpc = "127.0.0.1" }
ports { grpc = 8502 }
ui_config { enabled = true }
`;
const CLIENT = 'auto_encrypt { tls = true } ports { grpc = 8502 }';
const HOSTS = ['s1', 's2', 's3', 'c1'];

const mount = (...args) => execFileSync('mount', args);
function write(path, text) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

/** Changes to these folders, from here on, end with the test's mount namespace. */
function overlay(...folders) {
  for (const folder of folders) {
    const [upper, work] = [scratchDirectory(), scratchDirectory()];
    chmodSync(upper, 0o755);
    mount('-t', 'overlay', 'overlay', '-o', `lowerdir=${folder},upperdir=${upper},workdir=${work}`, folder);
  }
}

/** Each host is one unit. A drop-in file gives it a name, a network and folders of its own. */
async function layOutHosts() {
  const pki = await makePki('-server');
  overlay('/etc', '/opt', '/usr/local/bin');
  const network = new Network();
  await outputOf(['tar', '-xf', inRepository('release', ARCHIVE), '-C', '/opt']);
  symlinkSync(`/opt/${ARCHIVE.replace('.tar.gz', '')}/bin/praetor`, '/usr/local/bin/praetor');
  appendFileSync('/etc/passwd', 'consul:x:47011:47011::/etc/consul.d:/bin/false\n');
  appendFileSync('/etc/group', 'consul:x:47011:\n');
  write('/etc/consul.d/consul.hcl', SHARED);
  for (const [position, name] of HOSTS.entries()) {
    const own = `/opt/hosts/${name}`;
    network.attach({ name, host: `${SUBNET}.${position + 1}` });
    write(`${own}/etc/consul.hcl`, SHARED);
    write(`${own}/etc/role.hcl`, `node_name = "${name}" ${name === 'c1' ? CLIENT : SERVER}`);
    for (const folder of [`${own}/etc/certs`, `${own}/data`, '/opt/consul']) mkdirSync(folder, { recursive: true });
    for (const [file, stem] of Object.entries({
      ca: 'consul-agent-ca',
      cert: 'dc1-server-consul-0',
      key: 'dc1-server-consul-0-key',
    }))
      copyFileSync(pki.path(stem), `${own}/etc/certs/${file}.pem`);
    write(`/run/units/${name}.service`, UNIT);
    const placement = `NetworkNamespacePath=/run/netns/${name}\nBindPaths=${own}/etc:/etc/consul.d ${own}/data:/opt/consul`;
    write(
      `/run/units/${name}.service.d/host.conf`,
      `[Service]\n${placement}\nStandardOutput=append:/run/${name}.log\nStandardError=inherit\n`,
    );
  }
  await outputOf(['chown', '-R', 'consul:consul', '/opt/hosts']);
  for (const target of ['default', 'basic', 'sysinit', 'network-online'])
    write(`/run/units/${target}.target`, '[Unit]\n');
}

/** Boots systemd in namespaces and a control group of its own, with no units but the test's. Resolves to systemctl. */
async function boot(t) {
  const groups = scratchDirectory();
  mount('-t', 'cgroup2', 'none', groups);
  const group = join(groups, `praetor-test-${Date.now()}`);
  mkdirSync(group);
  const init =
    'mount -t cgroup2 none /sys/fs/cgroup && mount --bind /dev/null /dev/console 2>/dev/null; exec /lib/systemd/systemd';
  const enter =
    'echo $$ >"$0/cgroup.procs" && exec unshare --cgroup --pid --uts --ipc --mount-proc --kill-child sh -c "$1"';
  const run = launch('sh', ['-c', enter, group, init], { env: { container: 'test', SYSTEMD_UNIT_PATH: '/run/units' } });
  const removeAll = (path) => {
    for (const entry of readdirSync(path, { withFileTypes: true }))
      if (entry.isDirectory()) removeAll(join(path, entry.name));
    rmdirSync(path);
    return true;
  };
  t.teardown(async () => {
    await run.stop();
    await waitFor(() => removeAll(group));
    execFileSync('umount', [groups]);
  });
  const pid = await waitFor(() => readFileSync(`/proc/${run.child.pid}/task/${run.child.pid}/children`, 'utf8').trim());
  const systemctl = async (line) =>
    (await outputOf(['nsenter', '-t', pid, '--pid', '--mount', 'systemctl', ...line.split(' ')])).trim();
  await waitFor(async () => (await systemctl('is-system-running')) === 'running', PATIENCE_MS);
  return systemctl;
}

const praetorOn = (host, line) =>
  outputOf(['nsenter', `--net=/run/netns/${host}`, '/usr/local/bin/praetor', ...line.split(' ')]);
const eventually = (probe) => waitFor(probe, PATIENCE_MS);

t.test('three servers and a client agent start, reload, survive a kill, and stop', async (t) => {
  await layOutHosts();
  const systemctl = await boot(t);
  await systemctl(`start ${HOSTS.join(' ')}`);
  t.match(await praetorOn('s1', 'members'), 's1', 'an agent answers once systemd says that it has started');
  await eventually(async () => (await praetorOn('c1', 'operator raft list-peers')).match(/ true /g).length === 3);
  await praetorOn('c1', 'kv put greeting hello');
  for (const host of HOSTS)
    t.notMatch(readFileSync(`/run/${host}.log`, 'utf8'), /no effect|gossip key|not be notified/, host);

  write('/opt/hosts/c1/etc/web.hcl', 'service { name = "web" }');
  await systemctl('reload c1');
  await eventually(async () => (await praetorOn('s2', 'catalog services')).includes('web'));

  await systemctl('kill --kill-whom=main --signal=KILL s1 s2 s3');
  await eventually(async () => (await systemctl('show --value --property=NRestarts s1')) === '1');
  t.equal(await eventually(() => praetorOn('c1', 'kv get greeting')), 'hello\n');

  await systemctl(`stop ${HOSTS.toReversed().join(' ')}`);
  t.notMatch(await systemctl('status --no-pager'), /etcd|node/, 'no process is left');
  for (const host of HOSTS) t.equal(await systemctl(`show --value --property=Result ${host}`), 'success');
});
