import { readdir, readFile, stat } from 'node:fs/promises';
import { extname, join } from 'node:path';
import { invalid, orInvalid } from '../errors.js';
import { reading } from '../files/reading.js';
import { parseHclOrJson } from '../hcl/parse.js';
import { parseJsonDocument } from '../json/document.js';
import { decodeText } from '../text/decode.js';
import type { Node } from './document.js';

/** One file, fragment or flag. Later layers override earlier ones. */
export type Layer = Node;

interface LayerSources {
  /** Files, and directories whose .hcl and .json files are read in order of name. */
  readonly paths: readonly string[];
  /** HCL, which comes after all files. */
  readonly fragments?: readonly string[];
  /** The format of every file, whatever its name. */
  readonly format?: string | undefined;
  /** HCL may say null, as JSON may, for a key that is not set. */
  readonly allowsNull?: boolean;
}

export async function readLayers({
  paths,
  fragments = [],
  format,
  allowsNull = false,
}: LayerSources): Promise<Layer[]> {
  if (format !== undefined && !isFormat(format)) throw invalid('-config-format must be "hcl" or "json"');
  const layers: Layer[] = [];
  for (const path of paths) {
    for (const name of await filesAt(path, format !== undefined)) {
      const chosen = format ?? extensionOf(name);
      if (!isFormat(chosen)) throw invalid(`${name}: end its name in .hcl or .json, or give -config-format`);
      const bytes = await reading(name, readFile(name));
      const text = orInvalid(name, () => decodeText(bytes));
      if (text.trim() === '') continue;
      layers.push(
        chosen === 'hcl' ? parseHclOrJson({ name, text }, { allowsNull }) : parseJsonDocument({ name, text }),
      );
    }
  }
  return [...layers, ...fragments.map((text) => parseHclOrJson({ name: '-hcl', text }))];
}

/** `origin` is what errors call it, such as a flag. `key` is a path, with dots or as a list. */
type Override = readonly [
  origin: string,
  key: string | readonly string[],
  value: string | number | boolean | undefined,
];

/** Layers for single values that were given outside any file. An undefined value gives none. */
export function overrides(values: readonly Override[]): Layer[] {
  return values.flatMap(([origin, key, value]) => {
    if (value === undefined) return [];
    const place = { source: { name: origin, text: '' }, offset: 0 };
    const path = typeof key === 'string' ? key.split('.') : key;
    const wrap = (inner: Node, name: string): Node => ({
      ...place,
      kind: 'object',
      fields: [{ ...place, key: name, value: inner }],
    });
    return [path.reduceRight(wrap, { ...place, kind: 'scalar', value })];
  });
}

async function filesAt(path: string, anyName: boolean): Promise<string[]> {
  if (!(await reading(path, stat(path))).isDirectory()) return [path];
  const files: string[] = [];
  for (const name of (await reading(path, readdir(path))).sort()) {
    const file = join(path, name);
    if ((anyName || isFormat(extensionOf(name))) && !(await reading(file, stat(file))).isDirectory()) files.push(file);
  }
  return files;
}

function isFormat(text: string): boolean {
  return text === 'hcl' || text === 'json';
}

function extensionOf(name: string): string {
  return extname(name).slice(1).toLowerCase();
}
