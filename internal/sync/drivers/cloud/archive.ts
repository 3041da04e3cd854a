import { readdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { createGzip } from 'node:zlib';
import type { JsonObject, JsonValue } from '@bufbuild/protobuf';
import { Header, Pax } from 'tar';
import { reading } from '../../../lib/files/reading.js';
import { isLocal } from '../../config/module-source.js';
import type { TaskRun } from '../driver.js';
import { rootModuleOf } from '../root-module.js';

const BLOCK = 512;
const MODULE = 'module';
/** No part of a module, and each may hold secrets. */
const LEFT_OUT = /^\.(git|terraform)$|\.tfstate(\.backup|\.d)?$/;
/**
 * A workspace's variable overrides a file's. Consul-Terraform-Sync leaves one named `services` behind, which would
 * freeze the catalog as it last saw it: so the root module's variables have other names.
 */
const PREFIX = 'sync_';

export interface Configuration {
  /** A .tar.gz, which holds none of the `providerValues`. */
  readonly archive: Uint8Array;
  readonly providerValues: readonly JsonValue[];
}

export async function configurationOf(taskRun: TaskRun, requiredProviders: JsonObject): Promise<Configuration> {
  const { module } = taskRun.data;
  const isPacked = isLocal(module);
  const source = isPacked ? `./${MODULE}` : module;
  const { main, variables, providerValues } = rootModuleOf(taskRun, { source, requiredProviders });
  const names = Object.keys(variables);
  const prefixed = (object: JsonObject): JsonObject =>
    Object.fromEntries(Object.entries(object).map(([key, value]) => [names.includes(key) ? PREFIX + key : key, value]));
  const call = {
    ...objectOf(objectOf(main.module)[taskRun.name]),
    ...Object.fromEntries(names.map((name) => [name, `\${var.${PREFIX}${name}}`])),
  };
  async function* blocks(): AsyncIterable<Uint8Array> {
    yield* jsonEntry('main.tf.json', {
      ...main,
      variable: prefixed(objectOf(main.variable)),
      module: { [taskRun.name]: call },
    });
    yield* jsonEntry('inputs.auto.tfvars.json', prefixed(variables));
    if (isPacked) yield* treeEntries(module, MODULE);
    yield Buffer.alloc(2 * BLOCK);
  }
  return { archive: await pipeline(blocks, createGzip(), buffer), providerValues };
}

/** Links are followed, since Terraform Cloud refuses one that leads out of the archive. */
async function* treeEntries(directory: string, within: string): AsyncIterable<Uint8Array> {
  for (const name of (await reading(directory, readdir(directory))).sort()) {
    if (LEFT_OUT.test(name)) continue;
    const [file, path] = [join(directory, name), `${within}/${name}`];
    const stats = await reading(file, stat(file));
    if (stats.isDirectory()) yield* treeEntries(file, path);
    else if (stats.isFile())
      yield* entry(path, await reading(file, readFile(file)), stats.mode & 0o100 ? 0o755 : 0o644);
  }
}

function jsonEntry(path: string, content: JsonObject): Iterable<Uint8Array> {
  return entry(path, Buffer.from(`${JSON.stringify(content, undefined, 2)}\n`), 0o644);
}

function* entry(path: string, content: Uint8Array, mode: number): Iterable<Uint8Array> {
  const block = Buffer.alloc(BLOCK);
  const needsPax = new Header({ path, mode, size: content.length, type: 'File', mtime: new Date() }).encode(block);
  if (needsPax) yield new Pax({ path }).encode();
  yield Buffer.concat([block, content], BLOCK * (1 + Math.ceil(content.length / BLOCK)));
}

function objectOf(value: JsonValue | undefined): JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value) ? value : {};
}
