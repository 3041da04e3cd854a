// A task, as a configuration file and the API give it.
import { readFileSync } from 'node:fs';
import { create, type JsonValue } from '@bufbuild/protobuf';
import * as pb from '../../../gen/praetor/sync/v1/sync_pb.js';
import { errorAt, type Node, where as placeOf } from '../../lib/config/document.js';
import { block, boolean, itemsOf, list, map, one, type Setting, string } from '../../lib/config/setting.js';
import { invalid, messageOf, quote } from '../../lib/errors.js';
import { parseVariables } from '../../lib/hcl/parse.js';
import { parseJsonDocument } from '../../lib/json/document.js';
import { decodeText } from '../../lib/text/decode.js';
import { parseCron } from '../../lib/time/cron.js';
import { checkTask, checkTaskName } from '../../modules/sync/index.js';
import { isLocal, sourceOf } from './module-source.js';
import { at, type BufferPeriod, bufferOf, bufferPeriod, labelled, optional, plain, plainObject, raw } from './parts.js';

export interface NamedTask {
  readonly name: string;
  readonly data: pb.Task;
}

/** What a task takes from the rest of the configuration. */
export interface TaskDefaults {
  readonly buffer: BufferPeriod;
  /** The older `service` blocks, by ID. */
  readonly services: ReadonlyMap<string, pb.Task_Services>;
  warn(warning: string): void;
}

const text = one(string, '');
const texts = map(string, string);
const where = { datacenter: text, namespace: text };
const asInput = { use_as_module_input: one(boolean), source_includes_var: one(boolean) };
const selection = { ...where, filter: text, cts_user_defined_meta: texts };
const services = { ...selection, names: list(string), regexp: one(string) };
const kv = { ...where, path: text, recurse: one(boolean, false) };

export const serviceBlock = block({ ...selection, name: text, id: text, description: text });

const conditionBlocks = block({
  services: optional(block({ ...services, ...asInput })),
  'catalog-services': optional(block({ ...where, regexp: one(string), node_meta: texts, ...asInput })),
  'consul-kv': optional(block({ ...kv, ...asInput })),
  schedule: optional(block({ cron: text })),
});
const inputBlocks = block({ services: optional(block(services)), 'consul-kv': optional(block(kv)) });

const taskBlock = block({
  name: text,
  description: text,
  enabled: one(boolean, true),
  module: text,
  source: text,
  version: text,
  providers: list(string),
  services: list(string),
  variables: raw,
  variable_files: raw,
  working_dir: text,
  buffer_period: bufferPeriod,
  condition: raw,
  module_input: raw,
  source_input: raw,
  terraform_version: text,
  terraform_cloud_workspace: optional(
    block({ execution_mode: text, agent_pool_id: text, agent_pool_name: text, terraform_version: text }),
  ),
});

/** Without `readsFiles`, as for the API, it has no variable_files. */
export function taskFrom(node: Node, { buffer, services: known, warn }: TaskDefaults, readsFiles: boolean): NamedTask {
  const given = taskBlock([node], 'task', warn);
  const conditions = kinds(conditionBlocks, given.condition, 'condition', warn);
  const inputs = kinds(inputBlocks, [...given.module_input, ...given.source_input], 'module_input', warn);
  const files = given.variable_files.flatMap(itemsOf);
  if (files[0] && !readsFiles) throw errorAt(files[0], 'variable_files are for a configuration file: send variables');
  const variables = Object.assign({}, ...files.map(variablesIn), inlineVariables(given.variables));
  return at(node, () => {
    checkTaskName(given.name);
    const [[condition, settings] = [given.services.length > 0 ? 'services' : '', {}], another] = Object.entries(
      conditions,
    ).filter(([, value]) => value);
    if (!condition || another) throw invalid('a task needs exactly one condition');
    const selectors = [conditions.services, inputs.services].flatMap((each) => (each ? selectorOf(each) : []));
    if (selectors.length + Math.sign(given.services.length) > 1)
      throw invalid('a task takes its services from one of condition, module_input and services');
    if (conditions['consul-kv'] && inputs['consul-kv'])
      throw invalid('a task has consul-kv as its condition or as a module_input, not both');
    const [catalog, keys, cloud] = [
      conditions['catalog-services'],
      conditions['consul-kv'] ?? inputs['consul-kv'],
      given.terraform_cloud_workspace,
    ];
    if (catalog && catalog.regexp === undefined) throw invalid('the condition "catalog-services" needs a regexp');
    const switches = settings as { use_as_module_input?: boolean; source_includes_var?: boolean };
    const warnHere = (warning: string): void => warn(`${placeOf(node)}: ${warning}`);
    const dropsBuffer = readsFiles && condition === 'schedule' && given.buffer_period !== undefined;
    if (dropsBuffer) warnHere('buffer_period has no effect on a scheduled task');
    for (const name of given.services.filter((each) => !known.has(each)))
      if ([...known.values()].some(({ names }) => names.includes(name)))
        warnHere(`the service block of ${quote(name)} does not count here, since it has an id: name it by that`);
    const module = sourceOf(given.module || given.source);
    if (given.version && isLocal(module)) throw invalid('version is for a module from a registry, not a local one');
    const data = create(pb.TaskSchema, {
      description: given.description,
      disabled: !given.enabled,
      module,
      version: given.version,
      providers: given.providers,
      variables,
      workingDir: given.working_dir,
      bufferPeriod: dropsBuffer
        ? undefined
        : given.buffer_period &&
          bufferOf(given.buffer_period, { ...buffer, enabled: buffer.enabled && condition !== 'schedule' }),
      condition,
      hidesCondition: !(switches.use_as_module_input ?? switches.source_includes_var ?? true),
      services: [...selectors, ...given.services.map((id) => known.get(id) ?? { names: [id] })],
      catalogServices: catalog && {
        regexp: catalog.regexp,
        datacenter: catalog.datacenter,
        namespace: catalog.namespace,
        nodeMeta: Object.fromEntries(catalog.node_meta),
      },
      kv: keys && { path: keys.path, recurse: keys.recurse, datacenter: keys.datacenter, namespace: keys.namespace },
      cron: conditions.schedule?.cron,
      cloudWorkspace:
        (cloud ?? (given.terraform_version || undefined)) === undefined
          ? undefined
          : {
              executionMode: cloud?.execution_mode,
              agentPoolId: cloud?.agent_pool_id,
              agentPoolName: cloud?.agent_pool_name,
              terraformVersion: cloud?.terraform_version || given.terraform_version,
            },
    });
    checkTask(data);
    if (data.cron && !parseCron(data.cron)(new Date())) warnHere(`the schedule ${quote(data.cron)} never comes again`);
    return { name: given.name, data };
  });
}

export function selectorOf(
  given: Omit<ReturnType<typeof serviceBlock>, 'name' | 'id' | 'description'> & {
    names: readonly string[];
    regexp?: string | undefined;
  },
): pb.Task_Services {
  const { names, regexp, datacenter, namespace, filter, cts_user_defined_meta: meta } = given;
  return create(pb.Task_ServicesSchema, {
    names: [...names],
    regexp,
    datacenter,
    namespace,
    filter,
    userMeta: Object.fromEntries(meta),
  });
}

/** At most one block of each kind. The API spells the kinds with underscores. */
function kinds<T>(setting: Setting<T>, written: readonly Node[], key: string, warn: TaskDefaults['warn']): T {
  const fields = labelled(written, key).map((field) => ({ ...field, key: field.key.replaceAll('_', '-') }));
  const twin = fields.find(
    (field, position) =>
      itemsOf(field.value).length > 1 || fields.findIndex((other) => other.key === field.key) < position,
  );
  if (twin) throw errorAt(twin, `a task has one ${key} ${quote(twin.key)}`);
  return setting(
    fields.map((field) => ({ ...field, kind: 'object', fields: [field] })),
    key,
    warn,
  );
}

function variablesIn(node: Node): JsonValue {
  const name = at(node, () => string(node.kind === 'scalar' ? node.value : node));
  let content: string;
  try {
    content = decodeText(readFileSync(name));
  } catch (error) {
    throw errorAt(node, `the variable file ${quote(name)} cannot be read: ${messageOf(error)}`);
  }
  return plainObject([(name.endsWith('.json') ? parseJsonDocument : parseVariables)({ name, text: content })], name);
}

/** Whether a string among `variables` stands for more than itself. "1.10" does not: as a number, it would change. */
export function isExpression(text: string): boolean {
  return /^\s*["[{]|^(true|false|null)$/.test(text) || (/^-?\d/.test(text) && String(Number(text)) === text);
}

/** A string is read as in a variable file if it can be, so that `["a"]` is a list. Otherwise it is itself. */
function inlineVariables(written: readonly Node[]): Record<string, JsonValue> {
  const read = (value: JsonValue): JsonValue => {
    if (typeof value !== 'string' || !isExpression(value)) return value;
    try {
      const [field, another] = labelled([parseVariables({ name: '', text: `value = ${value}` })], '');
      return field && !another ? plain(field.value) : value;
    } catch {
      return value;
    }
  };
  return Object.fromEntries(
    Object.entries(plainObject(written, 'variables')).map(([name, value]) => [name, read(value)]),
  );
}
