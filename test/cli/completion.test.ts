import { chmodSync } from 'node:fs';
import { dirname } from 'node:path';
import t from 'tap';
import { BINARY, launch, praetor } from '../support/binary.js';
import { fileWith } from '../support/protos.js';

t.test('commands and flags are completed', async (t) => {
  const wordsFor = async (COMP_LINE) => (await praetor([], { env: { COMP_LINE } })).stdout.split('\n').filter(Boolean);
  t.same(await wordsFor('praetor mi'), ['migrate']);
  t.same(await wordsFor('praetor acl token cl'), ['clone']);
  t.same(await wordsFor('praetor kv get --rec'), ['--recurse']);
  t.same(await wordsFor('praetor kv get '), []);
  t.match(await praetor(['completion', 'csh']), { code: 1, stderr: 'bash, zsh or fish' });
});

t.test('in bash, a Tab completes', async (t) => {
  const program = fileWith('praetor', `#!/bin/sh\nexec "${process.execPath}" "${BINARY}" "$@"\n`);
  chmodSync(program, 0o755);
  const rc = fileWith('rc', `PATH="${dirname(program)}:$PATH"; HISTFILE=; eval "$(praetor completion bash)"`);
  const stdin = 'praetor kv rollb\t-he\x7f\x7fhelp\nexit\n';
  const { stdout } = await launch('script', ['-qec', `bash --rcfile ${rc} -i`, '/dev/null'], { stdin }).exited;
  t.match(stdout, 'Writes a former value');
});
