// CEL conditions on the writes of keys.
import { createRequire } from 'node:module';
import { createContext, Script } from 'node:vm';
import type * as Cel from '@bufbuild/cel';
import type * as Extensions from '@bufbuild/cel/ext';
import type { Permission } from '../../../../sdk/authoring.js';
import { messageOf, quote } from '../../../lib/errors.js';
import { compilePattern } from '../../../lib/regexp.js';

const MAX_LENGTH = 4096;
const TIMEOUT_MS = 100;
const VARIABLES = ['key', 'value', 'flags'];
const TYPES = ['bool', 'bytes', 'double', 'int', 'list', 'map', 'null_type', 'string', 'type', 'uint'];
/** Each could make a text of the square of a value's size. */
const LEFT_OUT = ['replace', 'join', 'format'];

type Content = NonNullable<Permission['content']>;
type Expression = ReturnType<typeof Cel.parse>['expr'];

export interface Condition {
  readonly text: string;
  /** True if it holds, or else why not. An error counts as a refusal. */
  judge(key: string, content: Content): true | string;
}

let loaded: { cel: typeof Cel; env: Cel.CelEnv } | undefined;

// The library takes long to load, and most servers never need it.
function engine(): NonNullable<typeof loaded> {
  if (loaded) return loaded;
  const require = createRequire(import.meta.url);
  const [cel, { strings }]: [typeof Cel, typeof Extensions] = [require('@bufbuild/cel'), require('@bufbuild/cel/ext')];
  const funcs = strings.filter(({ name }) => !LEFT_OUT.includes(name));
  loaded = { cel, env: cel.celEnv({ funcs, re2: { compile: (source) => compilePattern(source) } }) };
  return loaded;
}

export function compileCondition(text: string): Condition {
  if (text.length > MAX_LENGTH) throw new Error(`it is longer than ${MAX_LENGTH} characters`);
  const { cel, env } = engine();
  const parsed = cel.parse(text);
  checkNames(parsed.expr, [...VARIABLES, ...TYPES], new Set([...env.funcs].map(({ name }) => name)));
  const program = cel.plan(env, parsed);
  const evaluate = (key: string, { value, flags }: Content): Cel.CelResult =>
    program({ key, value: Buffer.from(value).toString(), flags: cel.celUint(flags) });
  return {
    text,
    judge(key, content) {
      try {
        const result = withTimeout(() => evaluate(key, content));
        if (cel.isCelError(result)) return result.message;
        return result === true || (result === false ? 'it is false' : NO_BOOLEAN);
      } catch (error) {
        return messageOf(error);
      }
    },
  };
}

const NO_BOOLEAN = 'it gives neither true nor false';

/** The library has no type checker, so a few trials stand in for one. */
export function checkTypes({ judge }: Condition): void {
  for (const [sample, flags] of [
    ['', 0n],
    ['1', 1n],
    ['a/b', 2n ** 63n],
  ] as const) {
    const verdict = judge(sample, { value: Buffer.from(sample), flags });
    if (verdict === NO_BOOLEAN || /overload|regular expression/.test(String(verdict))) throw new Error(String(verdict));
  }
}

function checkNames(node: unknown, variables: readonly string[], functions: ReadonlySet<string>): void {
  if (typeof node !== 'object' || node === null) return;
  const kind = (node as Partial<Expression>).exprKind;
  if (kind?.case === 'identExpr' && !variables.includes(kind.value.name))
    throw new Error(`${quote(kind.value.name)} is none of the variables ${VARIABLES.join(', ')}`);
  if (kind?.case === 'callExpr' && /^[a-z]/i.test(kind.value.function) && !functions.has(kind.value.function))
    throw new Error(`there is no function ${quote(kind.value.function)}`);
  const bound = kind?.case === 'comprehensionExpr' ? [kind.value.iterVar, kind.value.accuVar] : [];
  for (const inner of Object.values(node)) checkNames(inner, [...variables, ...bound], functions);
}

let timed: { script: Script; context: { job?: () => unknown } } | undefined;

// Loops over a large value could hold up every write, and only a script's timeout can interrupt them.
function withTimeout<T>(job: () => T): T {
  timed ??= { script: new Script('job()'), context: createContext({}) };
  timed.context.job = job;
  try {
    return timed.script.runInContext(timed.context, { timeout: TIMEOUT_MS });
  } finally {
    timed.context.job = undefined;
  }
}
