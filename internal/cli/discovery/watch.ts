import { follow } from '../../agent/watches/follow.js';
import { viewOf } from '../../config/watch-plan.js';
import { messageOf, orInvalid, PraetorError } from '../../lib/errors.js';
import { stringifyJson } from '../../lib/json/exact.js';
import { inShell, runProgram } from '../../lib/process/program.js';
import { parseBoolean } from '../../lib/text/boolean.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, interruption, print, printError } from '../command.js';
import { flag } from '../flags.js';

export const watch = defineCliCommand({
  usage: '[HANDLER...]',
  description: [
    'Runs a handler now and after each change of a view, with the view as JSON on its standard input, and its index in',
    'CONSUL_INDEX. A handler that fails ends the watch. With no handler, prints the view once.',
  ].join('\n'),
  flags: {
    type: flag.string('TYPE', 'key, keyprefix, services, nodes, service, checks or event. Required'),
    key: flag.string('KEY', 'For key'),
    prefix: flag.string('PREFIX', 'For keyprefix'),
    service: flag.string('NAME', 'For service and checks'),
    tag: flag.strings('TAG', 'For service: only instances with this tag. May be repeated'),
    passingonly: flag.string('BOOLEAN', 'For service: only instances whose checks all pass'),
    state: flag.string('STATE', 'For checks: only those in this state'),
    name: flag.string('NAME', 'For event: only those with this name'),
    filter: flag.string('EXPRESSION', 'For services, nodes, service and checks'),
    shell: flag.switch('Run the handler in $SHELL (default: true)', true),
    ...apiFlags,
  },
  arity: [0, Number.POSITIVE_INFINITY],
  async run({ flags, args }) {
    const { type = '', datacenter = '', tag, passingonly: passing } = flags;
    const passingonly = passing === undefined ? undefined : orInvalid('-passingonly', () => parseBoolean(passing));
    const view = viewOf({ ...flags, type, datacenter, passingonly, tag: tag.length > 0 ? [...tag] : undefined });
    const api = await connect(flags);
    const signal = interruption();
    let hasAnswered = false;
    // Once the agent has answered, failures are retried. A failure before that is probably a mistake in the address or
    // flags.
    const failed = (error: unknown): void => {
      if (!hasAnswered) throw error;
      printError(`Warning: ${messageOf(error)}`);
    };
    for await (const { index, json } of follow(view, api.get, failed, signal)) {
      if (args.length === 0) return print(stringifyJson(json, '    '));
      hasAnswered = true;
      const options = { input: `${stringifyJson(json)}\n`, env: { CONSUL_INDEX: String(index) } };
      const code = await runProgram(flags.shell ? inShell(args.join(' ')) : args, options, signal).catch(
        (error: unknown) => (signal.aborted ? 0 : Promise.reject(error)),
      );
      if (code !== 0) throw new PraetorError('unknown', `the handler exited with ${code}`);
    }
  },
});
