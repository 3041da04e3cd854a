import { setMaxListeners } from 'node:events';
import { readLayers } from '../../lib/config/layers.js';
import { invalid, messageOf, quote } from '../../lib/errors.js';
import { createLogger } from '../../lib/telemetry/log-output.js';
import { loadSyncConfig } from '../../sync/config/config.js';
import type { NamedTask } from '../../sync/config/task.js';
import { Executor } from '../../sync/executor.js';
import { defineCliCommand, Exit, interruption, print } from '../command.js';
import { flag } from '../flags.js';

export const start = defineCliCommand({
  usage: '',
  description:
    'Runs Terraform modules whenever the catalog or KV changes, as Consul-Terraform-Sync does and from its configuration.',
  flags: {
    'config-file': flag.strings('FILE', 'A configuration file, in HCL or JSON'),
    'config-dir': flag.strings('DIR', 'A directory of them'),
    'config-format': flag.string('FORMAT', 'hcl or json, whatever the files are named'),
    once: flag.switch('Run each task once, and exit'),
    inspect: flag.switch('Print what each task would change, and exit'),
    'inspect-task': flag.strings('NAME', 'The same for this task'),
    'reset-storage': flag.switch(
      "With high availability: replace the cluster's tasks with the configured ones, once this daemon leads",
    ),
  },
  arity: [0, 0],
  async run({ flags, given }) {
    const paths = given.filter(({ name }) => ['config-file', 'config-dir'].includes(name)).map(({ text }) => text);
    if (paths.length === 0) throw invalid('give -config-file or -config-dir');
    const [warnings, named] = [[] as string[], flags['inspect-task']];
    const config = loadSyncConfig(
      await readLayers({ paths, format: flags['config-format'], allowsNull: true }),
      (warning) => warnings.push(warning),
    );
    const inspects = flags.inspect || named.length > 0;
    if ([flags.once, inspects, flags['reset-storage']].filter(Boolean).length > 1)
      throw invalid('give one of -once, -inspect and -reset-storage');
    if (flags['reset-storage'] && !config.availability) throw invalid('-reset-storage needs high_availability');
    const { log } = await createLogger({ logLevel: config.logLevel, logJson: undefined });
    for (const warning of warnings) log.warn({}, warning);
    // SIGHUP is handled. If it ended this process, the broken pipes would end Terraform before it had saved its state.
    const [signal, executor] = [interruption('SIGHUP'), await Executor.open(config, log)];
    setMaxListeners(0, signal);
    if (!flags.once && !inspects)
      return await (await import('../../sync/daemon.js')).runDaemon(executor, flags['reset-storage'], signal);
    const all = await executor.tasks(signal);
    const unknown = named.find((name) => !all.some((task) => task.name === name));
    if (unknown) throw invalid(`there is no task ${quote(unknown)}`);
    const tasks = all.filter(({ name, data }) => (named.length > 0 ? named.includes(name) : !data.disabled));
    const outcomes = await Promise.all(tasks.map((task) => runOnce(executor, task, inspects, signal)));
    if (outcomes.includes(false)) throw new Exit(1);
  },
});

async function runOnce(executor: Executor, task: NamedTask, inspects: boolean, signal: AbortSignal): Promise<boolean> {
  try {
    const inputs = await executor.inputsOf(task, signal);
    if (inspects) print(`==> The plan of the task ${task.name}\n\n${(await executor.plan(task, inputs, signal)).text}`);
    else await executor.apply(task, inputs, signal);
    executor.log.info({ task: task.name }, inspects ? 'a task was inspected' : 'a run has succeeded');
    return true;
  } catch (error) {
    executor.log.error({ task: task.name, reason: messageOf(error) }, 'a run has failed');
    return false;
  }
}
