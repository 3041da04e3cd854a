import { access, constants, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { runAclController } from '../../ecs/acl-controller.js';
import { readTaskConfig } from '../../ecs/config.js';
import { syncHealth } from '../../ecs/health-sync.js';
import { registerTask, withRetries } from '../../ecs/mesh-init.js';
import { awaitApplication, metadataUrl, readTask } from '../../ecs/metadata.js';
import { invalid, messageOf } from '../../lib/errors.js';
import { runInForeground } from '../../lib/process/program.js';
import { connect } from '../api.js';
import { defineCliCommand, Exit, interruption } from '../command.js';
import { connectionFlags, resolveConnection } from '../connection.js';
import { flag } from '../flags.js';
import { logFlags, loggerFor } from '../logging.js';
import { bootstrapFlags, bootstrapFor } from './bootstrap.js';

const common = { ...logFlags, ...connectionFlags };

export const meshInit = defineCliCommand({
  usage: '',
  description:
    "Registers the task's service and its sidecar as CONSUL_ECS_CONFIG_JSON says, and writes Envoy's bootstrap file.",
  flags: { ...bootstrapFlags, ...common },
  arity: [0, 0],
  async run({ flags }) {
    const [signal, config, log] = [interruption(), readTaskConfig(), await loggerFor(flags)];
    await access(config.bootstrapDir, constants.W_OK).catch((error: unknown) => {
      throw invalid(`bootstrapDir must be a volume that this container can write to: ${messageOf(error)}`);
    });
    const api = await connect({ ...flags, namespace: config.namespace || flags.namespace });
    const proxyId = await registerTask(api, config, log, signal);
    const file = join(config.bootstrapDir, 'envoy-bootstrap.json');
    // Envoy's container has another user, and only this task has the volume.
    await writeFile(file, await withRetries(log, signal, () => bootstrapFor(api, proxyId, flags)), { mode: 0o644 });
    log.info({ file }, 'the bootstrap file is written');
  },
});

export const healthSync = defineCliCommand({
  usage: '',
  description:
    "Mirrors the health of the task's containers into the checks that mesh-init made. On SIGTERM it turns them critical.",
  flags: common,
  arity: [0, 0],
  async run({ flags }) {
    const [signal, config] = [interruption(), readTaskConfig()];
    await syncHealth(
      await connect({ ...flags, namespace: config.namespace || flags.namespace }),
      config,
      await loggerFor(flags),
      signal,
    );
  },
});

export const envoyEntrypoint = defineCliCommand({
  usage: 'PROGRAM [ARGUMENTS]',
  description: "Runs the proxy, and keeps SIGTERM from it until the application's containers have stopped.",
  flags: {
    'wait-for': flag.strings('NAME', "A container of the application (default: all but the mesh's own)"),
    ...logFlags,
  },
  arity: [1, Number.POSITIVE_INFINITY],
  async run({ flags, args }) {
    const [log, url] = [await loggerFor(flags), metadataUrl()];
    throw new Exit(await runInForeground(args, (signal) => awaitApplication(url, flags['wait-for'], log, signal)));
  },
});

export const aclController = defineCliCommand({
  usage: '',
  description:
    'Keeps in Secrets Manager the token that client agents share, and one for each service that has a task in the mesh.',
  flags: {
    'consul-client-secret-arn': flag.string('ARN', "The secret for the client agents' token"),
    'secret-name-prefix': flag.string('PREFIX', "A service's token is in the secret PREFIX-NAME"),
    cluster: flag.string('NAME', "The ECS cluster (default: this task's)"),
    interval: flag.duration('How often to look at the tasks (default: 10s)'),
    grace: flag.duration("The least time that a token outlasts its service's last task (default: 5m)"),
    ...common,
  },
  arity: [0, 0],
  async run({ flags }) {
    const {
      'consul-client-secret-arn': clientSecret,
      'secret-name-prefix': prefix,
      interval: intervalMs = 10_000,
      grace: graceMs = 300_000,
    } = flags;
    if (!clientSecret || !prefix) throw invalid('give -consul-client-secret-arn and -secret-name-prefix');
    if (intervalMs === 0) throw invalid('-interval must be longer than zero');
    const [signal, log] = [interruption(), await loggerFor(flags)];
    if (!['', 'default'].includes((await resolveConnection(flags)).namespace))
      throw invalid('the controller serves the default namespace only: unset -namespace and CONSUL_NAMESPACE');
    const own = flags.cluster ? undefined : await withRetries(log, signal, () => readTask(metadataUrl(), signal));
    const settings = {
      clientSecret,
      prefix,
      intervalMs,
      graceMs,
      cluster: own?.Cluster ?? flags.cluster ?? '',
      arn: own?.TaskARN ?? clientSecret,
    };
    await runAclController(await connect(flags), settings, log, signal);
  },
});
