// Whatever changes something: it shows that it is busy, acts once, and tells the outcome.
import type { ComponentChildren, VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { messageOf } from '../api.js';

/** It may resolve to what to tell the user. */
// biome-ignore lint/suspicious/noConfusingVoidType: a function with no return statement must fit
export type Work = () => Promise<string | void>;

export interface Action {
  /** Runs the work, unless some is running. */
  run(work: Work): void;
  clear(): void;
  readonly isBusy: boolean;
  readonly error: unknown;
  readonly outcome: VNode;
}

export function useAction(): Action {
  const [state, setState] = useState<{ isBusy?: boolean; done?: unknown; error?: unknown }>({});
  const isRunning = useRef(false);
  const run = (work: Work): void => {
    if (isRunning.current) return;
    isRunning.current = true;
    setState({ isBusy: true });
    void work()
      .then(
        (done) => ({ done }),
        (error: unknown) => ({ error }),
      )
      .then((outcome) => {
        isRunning.current = false;
        setState(outcome);
      });
  };
  const { isBusy = false, done, error } = state;
  const outcome = (
    <div role="status">
      {typeof done === 'string' && <Notice tone="done">{done}</Notice>}
      {error !== undefined && <Notice tone="critical">{messageOf(error)}</Notice>}
    </div>
  );
  return { run, isBusy, error, outcome, clear: () => isRunning.current || setState({}) };
}

/** It comes into view when it appears. */
function Notice({ tone, children }: { tone: 'done' | 'critical'; children: string }): VNode {
  const element = useRef<HTMLParagraphElement>(null);
  useLayoutEffect(() => void element.current?.scrollIntoView({ block: 'nearest' }), []);
  return (
    <p ref={element} role={tone === 'critical' ? 'alert' : undefined} class={`notice ${tone}`}>
      {children}
    </p>
  );
}

interface ButtonProps {
  readonly isBusy?: boolean | undefined;
  readonly isDanger?: boolean;
  /** Without it, the button submits its form. */
  onClick?(): void;
  readonly children: ComponentChildren;
}

/** The second click of a double click is ignored, even if the first has already been served. */
export function Button({ isBusy, isDanger, onClick, children }: ButtonProps): VNode {
  const click = (event: MouseEvent): void => (event.detail > 1 || isBusy ? event.preventDefault() : onClick?.());
  return (
    <button
      type={onClick ? 'button' : 'submit'}
      class={isDanger ? 'danger' : undefined}
      aria-busy={isBusy}
      aria-disabled={isBusy}
      onClick={click}
    >
      {children}
    </button>
  );
}

/** Keeps its content out of the page until it is asked for. */
export function Secret({ children }: { children: VNode }): VNode {
  const [isShown, setShown] = useState(false);
  return isShown ? children : <Button onClick={() => setShown(true)}>Reveal</Button>;
}
