// Gives examples/rollout the two files that `praetor init` puts in a new project.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { validateProto } from '../internal/cli/types/validate-proto.ts';

const OPTIONS = 'praetor/options/v1/options.proto';
const files = { [OPTIONS]: readFileSync(join('proto', OPTIONS)), 'buf/validate/validate.proto': validateProto() };
for (const [name, text] of Object.entries(files)) {
  const path = join('examples/rollout/proto', name);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}
