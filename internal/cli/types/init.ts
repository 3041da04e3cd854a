import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { invalid, quote } from '../../lib/errors.js';
import { PACKAGE_ROOT, VERSION } from '../../lib/process/package.js';
import { VALIDATE_PROTO } from '../../lib/protobuf/annotations.js';
import { BUILT_IN_GROUPS } from '../../modules/types/index.js';
import { OPTIONS_PROTO } from '../../resource/declared/fields.js';
import { defineCliCommand, print } from '../command.js';
import { validateProto } from './validate-proto.js';
import { packRunningCopy } from './vendored-package.js';

const TEMPLATES = join(PACKAGE_ROOT, 'templates');
/** The new project gets the running copy of Praetor, since that version is known to match the template. */
const VENDORED = `vendor/praetor-${VERSION}.tgz`;
/** The template of each file. npm would leave a .gitignore out of the package, and take a package.json for ours. */
const FILES = {
  'package.json': 'package.txt',
  'tsconfig.json': 'tsconfig.txt',
  'buf.gen.yaml': 'buf-gen.txt',
  '.gitignore': 'gitignore.txt',
  'README.md': 'readme.txt',
  'example.yaml': 'example.txt',
  'proto/{{group}}/v1/{{group}}.proto': 'proto.txt',
  'src/module.ts': 'module.txt',
  'src/main.ts': 'main.txt',
  'test/module.test.ts': 'test.txt',
};

export const init = defineCliCommand({
  usage: 'NAME',
  description:
    'Makes the folder NAME, with a type, its controller and a test. "init backup" gives the type backup.v1.Backup.',
  flags: {},
  arity: [1, 1],
  async run({ args: [name = ''] }) {
    if (!/^[a-z][a-z\d]*([-_][a-z\d]+)*$/.test(name) || name.length > 40)
      throw invalid(`${quote(name)} must be up to 40 lower-case letters, digits and hyphens, and start with a letter`);
    const group = name.replaceAll('-', '_');
    if ([...BUILT_IN_GROUPS, 'buf', 'google', 'praetor'].includes(group))
      throw invalid(`the group ${group} is taken: choose another name`);
    if (existsSync(name) && (await readdir(name)).length > 0) throw invalid(`${name} already exists, and is not empty`);
    const { dependencies, devDependencies } = JSON.parse(await readFile(join(PACKAGE_ROOT, 'package.json'), 'utf8'));
    const values: Record<string, string> = {
      ...dependencies,
      ...devDependencies,
      name,
      group,
      Kind: name.replace(/(?:^|[-_])(.)/g, (_, first: string) => first.toUpperCase()),
      praetor: JSON.stringify(`file:${VENDORED}`),
    };
    const filled = (text: string): string => text.replace(/\{\{([^{}\s]+)\}\}/g, (_, key: string) => values[key] ?? '');
    const write = async (path: string, text: string): Promise<void> => {
      await mkdir(dirname(join(name, path)), { recursive: true });
      await writeFile(join(name, path), text, { flag: 'wx' });
    };
    for (const [path, template] of Object.entries(FILES))
      await write(filled(path), filled(await readFile(join(TEMPLATES, template), 'utf8')));
    await write(`proto/${VALIDATE_PROTO}`, validateProto());
    await write(`proto/${OPTIONS_PROTO}`, await readFile(join(PACKAGE_ROOT, 'proto', OPTIONS_PROTO), 'utf8'));
    await packRunningCopy(join(name, VENDORED));
    print(
      `Made ${name}, with the type ${group}.v1.${values.Kind}. Next:\n\n  cd ${name}\n  npm install\n  npm test\n\nIts README.md says how to run it.`,
    );
  },
});
