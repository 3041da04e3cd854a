// Validation by a schema's own protovalidate annotations.
import { createRequire } from 'node:module';
import type * as Cel from '@bufbuild/cel';
import {
  create,
  createRegistry,
  type DescField,
  type DescFile,
  type DescMessage,
  getExtension,
  hasExtension,
  type JsonObject,
  type Message,
  type Registry,
  toJson,
} from '@bufbuild/protobuf';
import { pathToString } from '@bufbuild/protobuf/reflect';
import type * as Protovalidate from '@bufbuild/protovalidate';
import type { Violation } from '../errors.js';
import { withinTime } from '../time/time-limit.js';

export const VALIDATE_PROTO = 'buf/validate/validate.proto';
const TIMEOUT_MS = 500;
const MOST_SHOWN = 10;
const load = createRequire(import.meta.url);

/** A hook's refusal that names fields. Like any error of a hook, it is reported with the resource's name before it. */
export class RuleError extends Error {
  constructor(
    message: string,
    readonly violations: readonly Violation[],
  ) {
    super(message);
  }
}

/** Returns a function that throws for a message that breaks a rule, or nothing if the schema can have no rules. `root` is where the message is in a resource. */
export function annotatedRules(schema: DescMessage, root = 'data'): ((data: Message) => void) | undefined {
  const files = withImports([schema.file]);
  if (!files.some(({ proto }) => proto.name === VALIDATE_PROTO)) return undefined;
  // The library takes long to load, and most servers never need it.
  const { createValidator, CompilationError }: typeof Protovalidate = load('@bufbuild/protovalidate');
  const validator = createValidator({ registry: registryOf(schema) });
  // Its first use compiles the rules, which must not count against a write's time.
  const { error } = validator.validate(schema, create(schema));
  const fault = error instanceof CompilationError ? error.message : faultOfPatterns(schema, createValidator);
  if (fault) throw new Error(`a rule in ${schema.typeName} is faulty: ${fault}`);
  return (data) => {
    const result = withinTime(TIMEOUT_MS, () => validator.validate(schema, data));
    if (result.kind === 'error') throw new Error(`a rule could not be checked: ${result.error.message}`);
    if (result.kind === 'invalid') {
      const shown = result.violations.slice(0, MOST_SHOWN);
      const violations = shown.map(({ field, message }) => ({
        field: [root, pathToString(field)].filter(Boolean).join('.'),
        description: message,
      }));
      throw new RuleError(shown.join('; '), violations);
    }
  };
}

/**
 * The library compiles each pattern with the rules, but reports an invalid one only when a value is checked against it.
 */
function faultOfPatterns(
  schema: DescMessage,
  createValidator: typeof Protovalidate.createValidator,
): string | undefined {
  const patterns = new Set<string>();
  const regexMatch = (pattern: string): boolean => {
    patterns.add(pattern);
    return true;
  };
  createValidator({ registry: registryOf(schema), regexMatch }).validate(schema, create(schema));
  for (const pattern of patterns) {
    // The validator does not export its engine, but CEL uses that one too.
    const { run, isCelError }: typeof Cel = load('@bufbuild/cel');
    const result = run('"".matches(pattern)', { pattern });
    if (isCelError(result)) return `the pattern ${JSON.stringify(pattern)} is invalid: ${result.message}`;
  }
  return undefined;
}

/** The files and all that they import, each after its imports. */
export function withImports(files: readonly DescFile[]): DescFile[] {
  const found = new Map<string, DescFile>();
  const add = (file: DescFile): void => {
    if (found.has(file.proto.name)) return;
    for (const dependency of file.dependencies) add(dependency);
    found.set(file.proto.name, file);
  };
  for (const file of files) add(file);
  return [...found.values()];
}

const registries = new WeakMap<DescMessage, Registry>();

/** All that a schema's file and its imports define. */
export function registryOf(schema: DescMessage): Registry {
  const registry = registries.get(schema) ?? createRegistry(...withImports([schema.file]));
  registries.set(schema, registry);
  return registry;
}

/** A field's or a message's protovalidate rules, as JSON with the names that a .proto file uses. */
export function rulesOf(element: DescField | DescMessage): JsonObject | undefined {
  const registry = registryOf(element.kind === 'field' ? element.parent : element);
  const extension = registry.getExtension(`buf.validate.${element.kind}`);
  const { options } = element.proto;
  if (!extension?.message || !options || !hasExtension(options, extension)) return undefined;
  return toJson(extension.message, getExtension(options, extension) as Message, {
    useProtoFieldName: true,
    registry,
  }) as JsonObject;
}
