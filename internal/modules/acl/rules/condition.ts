// CEL conditions on the writes of keys.

import { createRequire } from 'node:module';
import type * as Cel from '@bufbuild/cel';
import type * as Extensions from '@bufbuild/cel/ext';
import type { Permission } from '../../../../sdk/authoring.js';
import { messageOf, quote } from '../../../lib/errors.js';
import { compilePattern } from '../../../lib/text/regexp.js';
import { stopwatch, TooSlow, withinTime } from '../../../lib/time/time-limit.js';

const MAX_LENGTH = 4096;
const TIMEOUT_MS = 100;
const TOO_SLOW = new TooSlow().message;
const VARIABLES = ['key', 'value', 'flags'];
const TYPES = ['bool', 'bytes', 'double', 'int', 'list', 'map', 'null_type', 'string', 'type', 'uint'];
/** These functions are disabled, because their output can be quadratic in the size of a value. */
const LEFT_OUT = ['replace', 'join', 'format'];

type Content = NonNullable<Permission['content']>;
type Expression = ReturnType<typeof Cel.parse>['expr'];

/** The time left for evaluating the conditions of one transaction, or for testing those of one policy. */
export class Allowance {
  leftMs = 250;
}

export interface Condition {
  readonly text: string;
  /** Returns true if the condition holds, or else the reason why not. An evaluation error denies the write. */
  judge(key: string, content: Content, allowance: Allowance): true | string;
  /** Evaluates the condition on samples, and throws if it is ill-typed or slow. The library has no type checker. */
  check(allowance: Allowance): void;
}

let loaded: { cel: typeof Cel; env: Cel.CelEnv } | undefined;

// The library takes long to load, and most servers never need it.
function engine(): NonNullable<typeof loaded> {
  if (loaded) return loaded;
  const require = createRequire(import.meta.url);
  const [cel, { strings }]: [typeof Cel, typeof Extensions] = [require('@bufbuild/cel'), require('@bufbuild/cel/ext')];
  const funcs = strings.filter(({ name }) => !LEFT_OUT.includes(name));
  // The regular expression engine is loaded now, so that loading it is neither charged to a condition nor interrupted.
  compilePattern('a').test('a');
  loaded = { cel, env: cel.celEnv({ funcs, re2: { compile: (source) => compilePattern(source) } }) };
  return loaded;
}

/** New rules come with an `allowance`, which bounds the time that parsing all their conditions may take. */
export function compileCondition(text: string, allowance?: Allowance): Condition {
  if (text.length > MAX_LENGTH) throw new Error(`it is longer than ${MAX_LENGTH} characters`);
  const { cel, env } = engine();
  const parsed = allowance ? charged(() => cel.parse(text), allowance) : cel.parse(text);
  checkNames(parsed.expr, [...VARIABLES, ...TYPES], new Set([...env.funcs].map(({ name }) => name)));
  const judgeOf = (expression: Expression): Condition['judge'] => {
    const program = cel.plan(env, expression);
    return (key, { value, flags }, allowance) => {
      try {
        const given = { key, value: Buffer.from(value).toString(), flags: cel.celUint(flags) };
        const result = withTimeout(() => program(given), allowance);
        if (cel.isCelError(result)) return result.message;
        return result === true || (result === false ? 'it is false' : NO_BOOLEAN);
      } catch (error) {
        return messageOf(error);
      }
    };
  };
  return {
    text,
    judge: judgeOf(parsed.expr),
    check(allowance) {
      for (const operand of operandsOf(parsed.expr)) tryOut(judgeOf(operand), allowance);
    },
  };
}

const NO_BOOLEAN = 'it gives neither true nor false';

/** Each operand is tested separately, because short-circuiting would hide errors in the others. */
function operandsOf(expression: Expression): Expression[] {
  const { exprKind: kind } = expression;
  const isLogical = kind.case === 'callExpr' && ['_&&_', '_||_', '!_'].includes(kind.value.function);
  return isLogical ? kind.value.args.flatMap(operandsOf) : [expression];
}

function tryOut(judge: Condition['judge'], allowance: Allowance): void {
  for (const [sample, flags] of [
    ['', 0n],
    ['1', 1n],
    ['a/b', 2n ** 63n],
  ] as const) {
    const verdict = String(judge(sample, { value: Buffer.from(sample), flags }, allowance));
    if ([NO_BOOLEAN, TOO_SLOW].includes(verdict) || /overload|regular expression/.test(verdict))
      throw new Error(verdict);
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

// Loops over a large value could hold up every write.
function withTimeout<T>(task: () => T, allowance: Allowance): T {
  return charged(() => withinTime(TIMEOUT_MS, task), allowance);
}

function charged<T>(task: () => T, allowance: Allowance): T {
  if (allowance.leftMs <= 0) throw new TooSlow();
  const spentMs = stopwatch();
  try {
    return task();
  } finally {
    // The overhead of the timeout is not charged. Otherwise it would limit the number of fast conditions in a policy.
    allowance.leftMs -= Math.max(0, spentMs() - 1);
  }
}
