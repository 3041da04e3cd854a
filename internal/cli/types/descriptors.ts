import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, delimiter, dirname, join, resolve, sep } from 'node:path';
import { promisify } from 'node:util';
import { createFileRegistry, type DescFile } from '@bufbuild/protobuf';
import { type FileDescriptorSet, FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import { invalid, orInvalid, systemCodeOf } from '../../lib/errors.js';
import { PACKAGE_ROOT } from '../../lib/process/package.js';
import { VALIDATE_PROTO } from '../../lib/protobuf/annotations.js';
import { fromBinary, fromJsonString } from '../../lib/protobuf/decode.js';
import { decodeText } from '../../lib/text/decode.js';
import { OPTIONS_PROTO } from '../../resource/declared/fields.js';
import { readInput } from '../input.js';

const IMPORT = /^\s*import\s+(?:public\s+|weak\s+)?["']([^"']+)["']/gm;

/** The files that a .proto file or a descriptor set is about, as opposed to those that they only import. */
export async function readSchemas(path: string): Promise<DescFile[]> {
  const bytes = path.endsWith('.proto') ? await compile(path) : await readInput(path);
  const files = orInvalid(`${path} is neither a .proto file nor a descriptor set with all its imports`, () => [
    ...createFileRegistry(parseSet(bytes)).files,
  ]);
  const imported = new Set(files.flatMap(({ dependencies }) => dependencies));
  const isLibrary = ({ proto }: DescFile): boolean =>
    /^(google\/protobuf|buf\/validate|praetor\/options)\//.test(proto.name);
  return files.filter((file) => !isLibrary(file) && !(path.endsWith('.proto') && imported.has(file)));
}

function parseSet(bytes: Buffer): FileDescriptorSet {
  const isJson = /^\s*\{\s*"/.test(bytes.toString('latin1', 0, 64));
  return isJson
    ? fromJsonString(FileDescriptorSetSchema, bytes.toString(), { ignoreUnknownFields: true })
    : fromBinary(FileDescriptorSetSchema, bytes);
}

// The file is compiled in a temporary folder with only its imports, so that neighbouring files and buf.yaml have no
// effect.
async function compile(path: string): Promise<Buffer> {
  const folder = await mkdtemp(join(tmpdir(), 'praetor-proto-'));
  try {
    const name = nameOf(path, await textOf(path));
    await gather(name, path, folder, new Set());
    const env = {
      ...process.env,
      PATH: [process.env.PATH, ...ancestorsOf(resolve('any')).map((each) => join(each, 'node_modules', '.bin'))].join(
        delimiter,
      ),
    };
    const args = ['build', '--as-file-descriptor-set', '--path', name, '-o', '-'];
    return (await promisify(execFile)('buf', args, { cwd: folder, env, encoding: 'buffer', maxBuffer: 2 ** 26 }))
      .stdout;
  } catch (error) {
    if (systemCodeOf(error) === 'ENOENT')
      throw invalid('a .proto file needs buf: run "npm install @bufbuild/buf", or give a descriptor set');
    const { stderr } = error as { stderr?: Buffer };
    throw stderr ? invalid(`${path} does not compile:\n${stderr.toString().trim()}`) : error;
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

async function gather(name: string, path: string, folder: string, seen: Set<string>): Promise<void> {
  const text = await textOf(path);
  await place(folder, name, text);
  seen.add(name);
  for (const [, imported = ''] of text.matchAll(IMPORT)) {
    if (seen.has(imported) || imported.split('/').includes('..')) continue;
    const found = ancestorsOf(path)
      .map((root) => join(root, imported))
      .find(existsSync);
    // What is still missing, buf either has built in or reports.
    if (found) await gather(imported, found, folder, seen);
    else if (imported === OPTIONS_PROTO) await gather(imported, join(PACKAGE_ROOT, 'proto', imported), folder, seen);
    else if (imported === VALIDATE_PROTO)
      await place(folder, imported, (await import('./validate-proto.js')).validateProto());
  }
}

/** By convention a file's folders spell its package. */
function nameOf(path: string, text: string): string {
  const folders = /^\s*package\s+([\w.]+)/m.exec(text)?.[1]?.split('.') ?? [];
  return resolve(path).endsWith(sep + join(...folders, basename(path)))
    ? [...folders, basename(path)].join('/')
    : basename(path);
}

function ancestorsOf(path: string): string[] {
  const parent = dirname(resolve(path));
  return parent === resolve(path) ? [] : [parent, ...ancestorsOf(parent)];
}

async function textOf(path: string): Promise<string> {
  const bytes = await readInput(path);
  return orInvalid(path, () => decodeText(bytes));
}

async function place(folder: string, name: string, text: string): Promise<void> {
  await mkdir(dirname(join(folder, name)), { recursive: true });
  await writeFile(join(folder, name), text);
}
