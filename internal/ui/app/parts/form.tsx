import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { messageOf } from '../api.js';

interface Action {
  /** Runs the work unless some is running. It may return what to tell the user. */
  run(work: () => Promise<string | undefined>): void;
  /** For a form's onSubmit. */
  submit(work: () => Promise<string | undefined>): (event: Event) => void;
  readonly outcome: VNode;
}

export function useAction(): Action {
  const [state, setState] = useState<{ isBusy?: boolean; done?: string | undefined; failure?: string }>({});
  const run: Action['run'] = (work) => {
    if (state.isBusy) return;
    setState({ isBusy: true });
    work().then(
      (done) => setState({ done }),
      (error) => setState({ failure: messageOf(error) }),
    );
  };
  const submit: Action['submit'] = (work) => (event) => {
    event.preventDefault();
    run(work);
  };
  const outcome = (
    <div role="status">
      {state.done && <p class="notice passing">{state.done}</p>}
      {state.failure && (
        <p role="alert" class="notice critical">
          {state.failure}
        </p>
      )}
    </div>
  );
  return { run, submit, outcome };
}

interface FieldProps {
  readonly label: string;
  readonly value: string;
  /** For text of several lines. */
  readonly rows?: number;
  readonly placeholder?: string;
  readonly isRequired?: boolean;
  readonly isSecret?: boolean;
  onInput(text: string): void;
}

export function Field({ label, value, rows, placeholder, isRequired, isSecret, onInput }: FieldProps): VNode {
  const common = {
    id: `field-${label.replace(/\W+/g, '-')}`,
    value,
    placeholder,
    required: isRequired,
    spellcheck: false,
    autocomplete: 'off',
    onInput: ({ currentTarget }: { currentTarget: { value: string } }) => onInput(currentTarget.value),
  };
  const input = isSecret ? <input type="password" {...common} /> : <input type="text" {...common} />;
  return (
    <div class="field">
      <label for={common.id}>{label}</label>
      {rows ? <textarea rows={rows} {...common} /> : input}
    </div>
  );
}

export function Button({ onClick, children }: { onClick(): void; children: ComponentChildren }): VNode {
  return (
    <button type="button" onClick={onClick}>
      {children}
    </button>
  );
}

/** Keeps its content out of the page until it is asked for. */
export function Secret({ children }: { children: VNode }): VNode {
  const [isShown, setShown] = useState(false);
  return isShown ? children : <Button onClick={() => setShown(true)}>Reveal</Button>;
}

/** Asks before it acts. */
export function DeleteButton({ what, onClick }: { what: string; onClick(): void }): VNode {
  return (
    <button type="button" class="danger" onClick={() => confirm(`Delete ${what}?`) && onClick()}>
      Delete
    </button>
  );
}
