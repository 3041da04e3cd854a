// A stand-in for Terraform's executable. It records each call, and can be made to fail or to wait.
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { waitFor } from '../../sdk/testing.js';
import { scratchDirectory } from './server.js';

// A shell script, since it starts in a hundredth of the time that Node.js takes. A task's directory has its name.
const script = (home, real) => `#!/bin/sh
home='${home}' real='${real}' task=\${PWD##*/}
if [ "$1" = version ]; then
  [ -n "$real" ] && exec "$real" version
  echo 'Terraform v1.2.3'; exit
fi
call=$(mktemp -d "$home/calls/XXXXXXXX")
cp ./*.json "$call"; env > "$call/env"
echo "$task $$ \${call##*/} $*" >> "$home/log"
if [ "$1" = plan ] && [ -e "$home/lock-$task" ]; then
  echo 'Error: error loading state: failed to lock state in Consul: Lock Info:' >&2; exit 1
fi
if [ "$1" = state ] && [ -e "$home/outdate-$task" ]; then
  echo 'Failed to write state: cannot import state with serial 2 over newer state with serial 3' >&2; exit 1
fi
if [ "$1" = apply ]; then
  while [ -e "$home/hold-$task" ]; do sleep 0.02; done
  if [ -e "$home/fail-$task" ]; then
    echo 'Error: the device says no' >&2; cat providers.auto.tfvars.json 2>/dev/null; env | grep TOKEN
    exit 1
  fi
fi
[ -n "$real" ] && exec "$real" "$@"
case "$1 $2" in
  'workspace select') [ -e "$home/workspace-$task" ] ;;
  'workspace new') : > "$home/workspace-$task" ;;
  plan*) echo "Plan for $task"; cat providers.auto.tfvars.json 2>/dev/null; : > run.tfplan; exit 2 ;;
esac
`;

/** With `real`, each call goes on to that executable. */
export function terraformFor(real = '') {
  const home = scratchDirectory();
  const path = join(home, 'terraform');
  mkdirSync(join(home, 'calls'));
  writeFileSync(join(home, 'log'), '');
  writeFileSync(path, script(home, real), { mode: 0o755 });
  const callOf = ([task, pid, id, ...args]) => {
    const read = (name) => readFileSync(join(home, 'calls', id, name), 'utf8');
    const names = readdirSync(join(home, 'calls', id)).filter((name) => name !== 'env');
    const files = Object.fromEntries(names.map((name) => [name, JSON.parse(read(name))]));
    const lines = read('env').split('\n');
    const env = Object.fromEntries(lines.map((line) => line.split(/=(.*)/)));
    return { task, pid: Number(pid), command: args.join(' '), files, env, variables: files['terraform.tfvars.json'] };
  };
  const calls = (task?, command = '') =>
    readFileSync(join(home, 'log'), 'utf8')
      .split('\n')
      .slice(0, -1)
      .map((line) => line.split(' '))
      .filter(([name, , , first]) => name === (task ?? name) && first.startsWith(command))
      .map(callOf);
  const applies = (task?) => calls(task, 'apply');
  /** Its setter returns what undoes it. */
  const flag = (kind) => (task) => {
    writeFileSync(join(home, `${kind}-${task}`), '');
    return () => rmSync(join(home, `${kind}-${task}`), { force: true });
  };
  return {
    path,
    calls,
    applies,
    /** Resolves to a task's apply of this number, from 1, once that has begun. */
    apply: (task, number = 1) => waitFor(() => applies(task)[number - 1], 60_000),
    hold: flag('hold'),
    fail: flag('fail'),
    /** Another holds the lock on the task's state. */
    lock: flag('lock'),
    /** The backend's state is newer than any that is pushed. */
    outdate: flag('outdate'),
  };
}
