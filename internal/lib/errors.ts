/** Why a call failed. Each transport maps these to its own statuses, in one place. */
export type ErrorCode =
  | 'invalid_argument'
  | 'unauthenticated'
  | 'permission_denied'
  | 'not_found'
  | 'aborted'
  | 'failed_precondition'
  | 'out_of_range'
  | 'too_large'
  | 'resource_exhausted'
  | 'unavailable'
  | 'canceled'
  | 'unknown'
  | 'internal';

/** One thing that is wrong with one field. */
export interface Violation {
  /** Such as "data.steps[0].weight". */
  readonly field: string;
  readonly description: string;
}

/** An error whose message is meant for the user. Anything else that is thrown counts as a bug, and is logged. */
export class PraetorError extends Error {
  override readonly name = 'PraetorError';
  /** For 'invalid_argument': the fields that it is about, if it names any. Callers get them in every protocol. */
  readonly violations: readonly Violation[];

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: { cause?: unknown; violations?: readonly Violation[] },
  ) {
    super(message, options);
    const { cause, violations } = options ?? {};
    this.violations = violations ?? (cause instanceof PraetorError ? cause.violations : []);
  }
}

/** Shorthand for the commonest error. */
export function invalid(message: string): PraetorError {
  return new PraetorError('invalid_argument', message);
}

export function missing(field: string): PraetorError {
  return new PraetorError('invalid_argument', `${field} is required`, {
    violations: [{ field, description: 'it is required' }],
  });
}

/** Invalid input, in these fields. */
export function violating(...violations: Violation[]): PraetorError {
  const message = violations
    .map(({ field, description }) => (field ? `${field}: ${description}` : description))
    .join('; ');
  return new PraetorError('invalid_argument', message, { violations });
}

export function hasCode(error: unknown, code: ErrorCode): boolean {
  return error instanceof PraetorError && error.code === code;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of an error from the operating system, such as ENOENT. */
export function systemCodeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

/** Runs a parser of the user's input, and reports its failure as invalid input that starts with `what`. */
export function orInvalid<T>(what: string, parse: () => T): T {
  try {
    return parse();
  } catch (cause) {
    // A library's message may quote the input at any length.
    throw new PraetorError('invalid_argument', `${what}: ${shortened(messageOf(cause), 2000)}`, { cause });
  }
}

/** Quotes a user's text for a message, on one line and shortened if it is long. */
export function quote(text: string): string {
  return JSON.stringify(shortened(text, 200));
}

export function shortened(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length)}…` : text;
}
