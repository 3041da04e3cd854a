// The resources in the files and folders of -f.
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, orInvalid, PraetorError } from '../../lib/errors.js';
import { reading } from '../../lib/files/reading.js';
import { decodeText } from '../../lib/text/decode.js';
import { leavesOf, NO_LABELS } from '../../resource/field-owners.js';
import { resourceFromJson } from '../../resource/service/json.js';
import { withJsonNames } from '../../resource/service/message-json.js';
import { required } from '../../resource/service/requests.js';
import type { ConnectionFlags } from '../connection.js';
import { type FlagValues, flag } from '../flags.js';
import { readInput } from '../input.js';
import { type ResourceDocument, readDocuments } from './documents.js';
import { describeId, RemoteTypes } from './remote-types.js';

export const fileFlags = {
  f: flag.strings(
    'FILE',
    'A file, a folder of .yaml, .yml, .json and .hcl files, or - for standard input. May be repeated',
  ),
  recursive: flag.switch("Read a folder's subfolders too"),
};

export interface FileResource {
  readonly resource: wire.Resource;
  /** The JSON pointers of all that the file names. */
  readonly fields: string[];
  /** Where the field that an error is about stands, such as "web.yaml:7". */
  placeOf(error: PraetorError): string;
}

/** The files are read first, so that a wrong path is reported even if no agent answers. */
export async function readResources(
  paths: readonly string[],
  flags: ConnectionFlags & FlagValues<typeof fileFlags>,
): Promise<{ remote: RemoteTypes; wanted: FileResource[] }> {
  if (paths.length === 0) throw invalid('give a file, with -f');
  const files: { path: string; bytes: Buffer; isNamed: boolean }[] = [];
  for (const given of paths)
    for (const path of await filesAt(given, flags.recursive))
      files.push({ path, bytes: await readInput(path), isNamed: path === given });
  const remote = await RemoteTypes.connect(flags);
  const wanted = files.flatMap(({ path, bytes, isNamed }) => {
    const text = orInvalid(path, () => decodeText(bytes));
    const documents = readDocuments(path, text, (type) => remote.find(type).schema);
    if (documents.length === 0 && isNamed) throw invalid(`${path} holds no resource`);
    return documents.map((document, position) =>
      resourceIn(document, documents.length > 1 ? `, resource ${position + 1}` : '', remote, flags),
    );
  });
  if (wanted.length === 0) throw invalid(`${paths.join(', ')} holds no resource`);
  const seen = new Set<string>();
  const twice = wanted
    .map(({ resource }) => describeId(resource.id))
    .find((label) => seen.size === seen.add(label).size);
  if (twice) throw invalid(`${twice} is given twice`);
  return { remote, wanted };
}

async function filesAt(path: string, recursive: boolean): Promise<string[]> {
  if (path === '-' || !(await reading(path, stat(path))).isDirectory()) return [path];
  const names = await reading(path, readdir(path, { recursive }));
  return names
    .filter((name) => /\.(ya?ml|json|hcl)$/i.test(name) && !/(^|\/)\./.test(name))
    .sort()
    .map((name) => join(path, name));
}

function resourceIn(
  { json, placeOf: placeOfField }: ResourceDocument,
  ordinal: string,
  remote: RemoteTypes,
  flags: ConnectionFlags,
): FileResource {
  const placeOf = ({ violations: [first] }: PraetorError): string => placeOfField(first?.field) + ordinal;
  try {
    const parsed = resourceFromJson(json, (envelope) => remote.typeOf(envelope), remote.descriptors);
    const { type, tenancy, schema } = remote.typeOf(parsed);
    const own = parsed.id?.tenancy;
    for (const unit of ['namespace', 'partition'] as const) {
      if (own?.[unit] && flags[unit] && own[unit] !== flags[unit])
        throw invalid(`it names another ${unit} than -${unit}`);
      tenancy[unit] = own?.[unit] || tenancy[unit];
    }
    const id = { ...required(parsed.id, 'id'), name: required(parsed.id?.name, 'name'), type, tenancy };
    const named = leavesOf({
      data: withJsonNames(schema, json.data ?? {}),
      metadata: json.metadata,
      labels: json.labels,
    });
    const fields = [...named.map(([pointer]) => pointer), ...(json.labels ? [NO_LABELS] : [])];
    return { resource: { ...parsed, id }, fields, placeOf };
  } catch (cause) {
    if (!(cause instanceof PraetorError)) throw cause;
    throw new PraetorError(cause.code, `${placeOf(cause)}: ${cause.message}`, { cause });
  }
}
