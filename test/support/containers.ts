// Builds the image with buildah and runs it with runc, which together do what a Docker engine would.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { launch } from './binary.js';
import { programFor } from './programs.js';
import { BASE, outputOf } from './release.js';
import { inRepository } from './repository.js';
import { scratchDirectory } from './server.js';

/** Resolves to the image's configuration, and to a folder that holds its files. */
export async function buildImage(version) {
  const store = scratchDirectory();
  const policy = join(store, 'policy.json');
  writeFileSync(policy, JSON.stringify({ default: [{ type: 'insecureAcceptAnything' }] }));
  // The vfs driver works on any file system, and mounts nothing.
  const storage = ['--root', join(store, 'root'), '--runroot', join(store, 'run'), '--storage-driver', 'vfs'];
  const buildah = async (...args) =>
    (await outputOf(['buildah', ...storage, ...args], { env: { TMPDIR: store } })).trim();
  const unsigned = `--signature-policy=${policy}`;

  const base = await buildah('from', unsigned, 'scratch');
  await buildah('add', base, BASE, '/');
  await buildah('config', '--env=PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin', base);
  await buildah('commit', unsigned, '--rm', base, 'localhost/base');
  await buildah(
    'build',
    unsigned,
    // The OCI format has no field for a health check.
    '--format=docker',
    '--isolation=chroot',
    // By default buildah raises these limits, which a build machine may not allow.
    '--ulimit=nofile=1024:1024',
    '--ulimit=nproc=1024:1024',
    '--pull=never',
    '--build-arg=BASE=localhost/base',
    `--build-arg=VERSION=${version}`,
    '--tag=localhost/praetor',
    `--file=${inRepository('deploy/Dockerfile')}`,
    inRepository('release'),
  );
  const { Docker } = JSON.parse(await buildah('inspect', '--type=image', 'localhost/praetor'));
  const files = await buildah('mount', await buildah('from', unsigned, '--pull=never', 'localhost/praetor'));
  return { config: Docker.config, files };
}

/** A container with a read-only root, no capabilities, and a new volume for each that the image declares. */
export class Container {
  #bundle = scratchDirectory();
  #state = ['--root', scratchDirectory()];

  /** `networkNamespace` is a path, or undefined for one with only loopback. `hosts` is the text of /etc/hosts. */
  constructor(image, { hostname, command = image.config.Cmd, networkNamespace = undefined, hosts = '' }) {
    const { User, Entrypoint, Env, WorkingDir, Volumes, Healthcheck } = image.config;
    this.id = `praetor-${hostname}-${this.#bundle.slice(-6)}`;
    this.healthCheck = Healthcheck.Test.slice(1);

    execFileSync('runc', ['spec'], { cwd: this.#bundle });
    const file = join(this.#bundle, 'config.json');
    const spec = JSON.parse(readFileSync(file, 'utf8'));
    const [uid, gid] = User.split(':').map(Number);
    Object.assign(spec, { hostname, root: { path: image.files, readonly: true } });
    Object.assign(spec.process, {
      terminal: false,
      user: { uid, gid },
      args: [...Entrypoint, ...command],
      env: Env,
      cwd: WorkingDir,
      capabilities: {},
    });
    spec.linux.namespaces.find(({ type }) => type === 'network').path = networkNamespace;

    const bind = (source, destination) => spec.mounts.push({ source, destination, type: 'bind', options: ['bind'] });
    for (const path of Object.keys(Volumes)) {
      // As in Docker, a new volume starts as a copy of the image's folder, with its owner.
      const volume = join(scratchDirectory(), 'volume');
      execFileSync('cp', ['-a', join(image.files, path), volume]);
      bind(volume, path);
    }
    writeFileSync(join(this.#bundle, 'hosts'), `127.0.0.1 localhost\n${hosts}`, { mode: 0o644 });
    bind(join(this.#bundle, 'hosts'), '/etc/hosts');
    spec.mounts.push({ source: 'tmpfs', destination: '/tmp', type: 'tmpfs' });
    writeFileSync(file, JSON.stringify(spec));
  }

  /** It stops with the test. */
  start(t) {
    this.run = programFor(t, ['runc', ...this.#state, 'run', '--bundle', this.#bundle, this.id]);
    return this;
  }

  exec(...command) {
    return launch('runc', [...this.#state, 'exec', this.id, ...command]).exited;
  }

  async isHealthy() {
    return (await this.exec(...this.healthCheck)).code === 0;
  }

  /** Sends SIGTERM to PID 1, and resolves to the exit code. */
  async stop() {
    await outputOf(['runc', ...this.#state, 'kill', this.id, 'TERM']);
    return (await this.run.exited).code;
  }
}
