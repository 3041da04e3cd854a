import { invalid } from '../lib/errors.js';
import { defineCliCommand, print } from './command.js';

/** Each has the shell run praetor with the line so far in COMP_LINE. */
const SCRIPTS = new Map(
  Object.entries({
    bash: 'complete -o default -C praetor praetor',
    zsh: 'autoload -U +X compinit bashcompinit && compinit && bashcompinit\ncomplete -o default -C praetor praetor',
    fish: "complete -c praetor -a '(env COMP_LINE=(commandline -cp) praetor)'",
  }),
);

export const completion = defineCliCommand({
  usage: 'SHELL',
  description:
    'Prints what makes bash, zsh or fish complete commands, flags, types and resources. In ~/.bashrc:\n\n  eval "$(praetor completion bash)"',
  flags: {},
  arity: [1, 1],
  run({ args: [shell = ''] }) {
    const script = SCRIPTS.get(shell);
    if (!script) throw invalid('the shell is bash, zsh or fish');
    print(script);
  },
});
