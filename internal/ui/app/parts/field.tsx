import type { VNode } from 'preact';
import { type Json, parseJson, stringifyJson } from '../../../lib/json/exact.js';
import { ApiError } from '../api.js';
import type { Values } from '../session.js';
import { Secret } from './action.js';

const MOST_ROWS = 20;

/** One field of a form. Every value is text, whatever it stands for. */
export interface FieldSpec {
  readonly name: string;
  /** By default, its name. */
  readonly label?: string;
  readonly hint?: string | undefined;
  readonly placeholder?: string;
  /** For text of several lines. */
  readonly rows?: number;
  readonly options?: readonly string[];
  readonly isRequired?: boolean;
  readonly isPassword?: boolean;
  /** It is hidden until it is asked for. */
  readonly isSecret?: boolean;
  /** Another value that an edit of this one fixes as it then is, since it says how to read this one. */
  readonly pins?: string;
  /** For a control of its own. */
  render?(value: string, onInput: (value: string) => void): VNode;
}

export function Field(props: {
  spec: FieldSpec;
  value: string;
  error?: string | undefined;
  onInput(value: string): void;
}): VNode {
  const { spec, value, error, onInput } = props;
  const { name, label = name, hint, placeholder, rows, options, isRequired, isPassword, isSecret, render } = spec;
  const id = `field-${name}`;
  const note = (error || hint) && (
    <p id={`${id}-note`} class={error ? 'fault' : 'hint'}>
      {error || hint}
    </p>
  );
  if (render)
    return (
      <fieldset>
        <legend>{label}</legend>
        {render(value, onInput)}
        {note}
      </fieldset>
    );
  const common = {
    id,
    value,
    required: isRequired,
    'aria-invalid': Boolean(error),
    'aria-describedby': note ? `${id}-note` : undefined,
    onInput: ({ currentTarget }: { currentTarget: { value: string } }) => onInput(currentTarget.value),
  };
  const typed = { ...common, placeholder, spellcheck: false, autocomplete: 'off' };
  const line = isPassword ? <input type="password" {...typed} /> : <input type="text" {...typed} />;
  const choice = options && (
    <select {...common}>
      {[...new Set([...options, value])].map((option) => (
        <option key={option} value={option}>
          {option || '(none)'}
        </option>
      ))}
    </select>
  );
  const control =
    choice ??
    (rows ? (
      <textarea rows={Math.max(rows, Math.min(MOST_ROWS, value.split('\n', MOST_ROWS).length))} {...typed} />
    ) : (
      line
    ));
  return (
    <div class="field">
      <label for={id}>{label}</label>
      {isSecret ? <Secret>{control}</Secret> : control}
      {note}
    </div>
  );
}

/** An error that is shown at one field. */
export function faultAt(name: string, description: string): ApiError {
  return new ApiError(400, `Not saved: ${description}`, [{ field: name, description }]);
}

/** The value of a field that holds JSON. An empty one has none. */
export function jsonIn(values: Values, name: string): Json | undefined {
  try {
    return values[name]?.trim() ? parseJson(values[name], name) : undefined;
  } catch (error) {
    throw faultAt(name, (error as Error).message);
  }
}

export function jsonText(json: unknown): string {
  const isEmpty =
    json === undefined ||
    json === null ||
    (typeof json === 'object' && Object.values(json).every((each) => each === undefined));
  return isEmpty ? '' : stringifyJson(json as Json, '  ');
}
