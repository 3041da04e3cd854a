import '../support/isolated.js';
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { BINARY, launch } from '../support/binary.js';
import { must } from '../support/discovery.js';
import { allAt } from '../support/envoy-rules.js';
import { eventually, fleetFor } from '../support/fleet.js';
import { httpClient } from '../support/http.js';
import { programFor } from '../support/programs.js';
import { scratchDirectory } from '../support/server.js';

const { root, make, client, address } = await fleetFor(t);
const templates = ['server', 'client'].map((role) => ({ TemplateName: `builtin/nomad-${role}` }));
const { SecretID: token } = await make('acl/token', { TemplatedPolicies: templates });

const cwd = scratchDirectory();
// Nomad has "consul" on its PATH write Envoy's bootstrap file.
writeFileSync(join(cwd, 'consul'), `#!/bin/sh\nexec "${process.execPath}" "${BINARY}" "$@"\n`, { mode: 0o755 });
// Nomad would otherwise manage this machine's control groups.
execFileSync('mount', ['-t', 'tmpfs', 'tmpfs', '/sys/fs/cgroup']);
const loopback = { http: '127.0.0.1', rpc: '127.0.0.1', serf: '127.0.0.1' };
const config = {
  data_dir: join(cwd, 'data'),
  bind_addr: '127.0.0.1',
  advertise: loopback,
  disable_update_check: true,
  server: { enabled: true, bootstrap_expect: 1 },
  client: {
    enabled: true,
    network_interface: 'lo',
    cpu_total_compute: 4000,
    options: { 'fingerprint.denylist': 'env_aws,env_gce,env_azure,env_digitalocean', 'driver.allowlist': 'raw_exec' },
  },
  plugin: { raw_exec: { config: { enabled: true, no_cgroups: true } } },
  consul: { address, grpc_address: client.grpcAddress, token },
};
writeFileSync(join(cwd, 'nomad.json'), JSON.stringify(config));
// As root it would give folders to the user "nobody", whom these namespaces lack.
const unprivileged = ['unshare', '--user', '--map-user=1000', '--map-group=1000'];
const agent = programFor(t, [...unprivileged, 'nomad', 'agent', '-config=nomad.json'], {
  cwd,
  env: { PATH: `${cwd}:${process.env.PATH}` },
});
const api = httpClient('http://127.0.0.1:4646');
const nomad = (args, stdin = '') => launch('nomad', args.split(' '), { cwd, stdin }).exited;
const run = async (job) => {
  const { code, stdout, stderr } = await nomad('job run -detach -', job);
  if (code !== 0) throw new Error(stdout + stderr);
};

const node = await eventually(async () => {
  const [{ ID, Status }] = (await api.get('/v1/nodes')).json;
  return Status === 'ready' && (await api.get(`/v1/node/${ID}`)).json;
});

const RESOURCES = 'resources {\n cpu = 50\n memory = 64\n}';
const SERVE =
  "http.createServer((_, r) => r.end(fs.readFileSync('local/page'))).listen(process.env.NOMAD_PORT_http, '127.0.0.1')";
const webJob = (tag) => `
  job "web" {
    update {
      min_healthy_time = "1s"
    }
    group "web" {
      network {
        port "http" {}
      }
      service {
        name = "web"
        port = "http"
        tags = ["${tag}"]
        check {
          type     = "http"
          path     = "/"
          interval = "1s"
          timeout  = "5s"
        }
        check {
          type     = "script"
          task     = "serve"
          command  = "/bin/true"
          interval = "1s"
          timeout  = "5s"
        }
      }
      task "serve" {
        driver = "raw_exec"
        config {
          command = "${process.execPath}"
          args    = ["-e", "${SERVE}"]
        }
        env {
          RELEASE = "${tag}"
        }
        template {
          destination = "local/page"
          change_mode = "noop"
          data        = "{{ key \\"motd\\" }} from {{ range service \\"consul\\" }}{{ .Node }}{{ end }}"
        }
        ${RESOURCES}
      }
    }
  }`;
const passing = async () => (await root.get('/v1/health/service/web?passing')).json;

t.test('its fingerprint of the agent is whole', async (t) => {
  t.match(node.Attributes, {
    'consul.version': /^1\.16\.0\+praetor\./,
    'consul.sku': 'oss',
    'consul.server': 'false',
    'consul.connect': 'true',
    'consul.datacenter': 'dc1',
    'consul.grpc': client.grpcAddress.split(':')[1],
    'unique.consul.name': 'client',
  });
});

t.test('it runs, updates and stops a job with a service, checks and a template', async (t) => {
  await must(root.put('/v1/kv/motd', 'hello'));
  await run(webJob('v1'));
  const [{ Service, Checks }] = await eventually(async () => (await passing()).length > 0 && (await passing()));
  t.strictSame(Checks.map(({ Type }) => Type).sort(), ['', 'http', 'ttl']);
  const page = async () => (await httpClient(`http://127.0.0.1:${Service.Port}`).get('/')).text;
  t.equal(await page(), 'hello from server');
  await must(root.put('/v1/kv/motd', 'goodbye'));
  await eventually(async () => (await page()) === 'goodbye from server');

  await run(webJob('v2'));
  await eventually(async () => String((await passing()).map(({ Service }) => Service.Tags)) === 'v2');
  await eventually(async () => {
    const { JobVersion, Status } = (await api.get('/v1/job/web/deployment')).json;
    return JobVersion === 1 && Status === 'successful';
  });

  t.equal((await nomad('job stop -detach web')).code, 0);
  await eventually(async () => (await root.get('/v1/catalog/service/web')).json.length === 0);
});

const STAND_IN_FOR_ENVOY = `sidecar_task {
  driver = "raw_exec"
  config {
    command = "/bin/sleep"
    args    = ["600"]
  }
  ${RESOURCES}
}`;

t.test('it would place a job with a sidecar', async (t) => {
  const job = `job "meshed" {
    group "api" {
      network {
        mode = "bridge"
      }
      service {
        name = "api"
        port = "9001"
        connect {
          sidecar_service {}
          ${STAND_IN_FOR_ENVOY}
        }
      }
      task "api" {
        driver = "raw_exec"
        config {
          command = "/bin/true"
        }
        ${RESOURCES}
      }
    }
  }`;
  t.match(await nomad('job plan -no-color -', job), { stdout: 'All tasks successfully allocated' });
});

t.test("it writes a gateway's config entry, and gets a token and a bootstrap file for it", async (t) => {
  await run(`job "edge" {
    group "edge" {
      network {
        mode = "host"
      }
      service {
        name = "edge"
        connect {
          gateway {
            proxy {}
            ingress {
              listener {
                port     = 8080
                protocol = "tcp"
                service {
                  name = "api"
                }
              }
            }
          }
          ${STAND_IN_FOR_ENVOY}
        }
      }
    }
  }`);
  const { ID } = await eventually(async () =>
    (await api.get('/v1/job/edge/allocations')).json.find(({ ClientStatus }) => ClientStatus === 'running'),
  );
  t.match((await root.get('/v1/config/ingress-gateway/edge')).json, { Listeners: [{ Port: 8080 }] });
  const file = join(cwd, 'data/alloc', ID, 'connect-ingress-edge/secrets/envoy_bootstrap.json');
  const bootstrap = JSON.parse(readFileSync(file, 'utf8'));
  const [{ value: secret }] = allAt(bootstrap, 'initial_metadata');
  const own = await client.http.get('/v1/acl/token/self', { 'X-Consul-Token': secret });
  t.match(own.json, { ServiceIdentities: [{ ServiceName: 'edge' }] });
  t.match(bootstrap.node, { cluster: 'edge' });
  t.equal((await nomad('job stop -detach edge')).code, 0);
  await eventually(async () => (await root.get('/v1/catalog/service/edge')).json.length === 0);
});

t.test('it has logged no warning about the fingerprint, and no failed call', async (t) => {
  t.strictSame(agent.stdout.match(/^.*\[(WARN|ERROR)\].*(fingerprint_mgr\.consul|consul\.sync).*/gm) ?? [], []);
});
