// The flags that give a token or a role templated policies.
import { entryJson } from '../../config/definitions.js';
import { invalid, orInvalid } from '../../lib/errors.js';
import { parseHclOrJson } from '../../lib/hcl/parse.js';
import { inParts } from '../../lib/json/blocks.js';
import { isJsonArray, type JsonObject } from '../../lib/json/exact.js';
import { type Shape, shape } from '../../lib/json/shape.js';
import { decodeText } from '../../lib/text/decode.js';
import { type FlagValues, flag } from '../flags.js';
import { readInput } from '../input.js';
import { objectsIn } from './objects.js';

export const variableFlag = flag.strings('NAME:VALUE', 'A variable of the templated policy, such as name:web');

export const templateFlags = {
  'templated-policy': flag.string('NAME', 'Give it a templated policy, such as builtin/dns'),
  'templated-policy-file': flag.string('FILE', 'Give it those of a file, in HCL or JSON'),
  var: variableFlag,
};

export const templateUpdateFlags = {
  'append-templated-policy': flag.string('NAME', 'Give it a templated policy, and keep the others'),
  'append-templated-policy-file': flag.string('FILE', 'The same, for those of a file'),
  'replace-templated-policy': flag.string('NAME', 'Give it a templated policy in place of those that it has'),
  'replace-templated-policy-file': flag.string('FILE', 'The same, for those of a file'),
  var: variableFlag,
};

const uses: Shape<JsonObject[]> = (value, path) =>
  shape.list(shape.object({ Name: shape.string }))(isJsonArray(value) ? value : [value ?? null], path);

/** In a file: TemplatedPolicy "builtin/service" { Name = "web" }, any number of times. */
const fileShape = inParts(shape.object({ TemplatedPolicy: inParts(shape.map(uses), 'names') }));

/** The field TemplatedPolicies that a name with its variables, and a file, stand for. */
export async function templatedPolicies(
  TemplateName: string | undefined,
  file: string | undefined,
  variables: readonly string[],
): Promise<JsonObject[]> {
  if (variables.length > 0 && !TemplateName) throw invalid('-var needs the name of a templated policy');
  const named = TemplateName ? [{ TemplateName, TemplateVariables: variablesOf(variables) }] : [];
  if (!file) return named;
  const bytes = await readInput(file);
  const json = entryJson(parseHclOrJson({ name: file, text: orInvalid(file, () => decodeText(bytes)) }));
  const inFile = Object.entries(fileShape(json, file).TemplatedPolicy).flatMap(([each, all]) =>
    (all.length > 0 ? all : [{}]).map((TemplateVariables) => ({ TemplateName: each, TemplateVariables })),
  );
  return [...named, ...inFile];
}

export async function updatedTemplatedPolicies(
  flags: FlagValues<typeof templateUpdateFlags>,
  stored: JsonObject,
): Promise<JsonObject[]> {
  const [appends, replaces] = (['append', 'replace'] as const).map(
    (verb) => flags[`${verb}-templated-policy`] || flags[`${verb}-templated-policy-file`],
  );
  if (appends && replaces) throw invalid('templated policies are either appended or replaced, not both');
  const verb = replaces ? 'replace' : 'append';
  const given = await templatedPolicies(
    flags[`${verb}-templated-policy`],
    flags[`${verb}-templated-policy-file`],
    flags.var,
  );
  return [...(replaces ? [] : objectsIn(stored.TemplatedPolicies)), ...given];
}

function variablesOf(texts: readonly string[]): JsonObject {
  if (!texts.every((text) => text.includes(':'))) throw invalid('-var takes NAME:VALUE');
  return Object.fromEntries(texts.map((text) => text.split(/:(.*)/s, 2)));
}
