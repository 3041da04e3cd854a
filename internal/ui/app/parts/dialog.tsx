import type { ComponentChildren, VNode } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import { Store, useStore } from '../store.js';
import { Button } from './action.js';

interface Question {
  readonly title: string;
  /** What it would affect, a sentence each. */
  readonly lines: readonly string[];
  readonly yes: string;
  readonly no?: string;
}

const asked = new Store<(Question & { answer(isYes?: boolean): void }) | undefined>(undefined);
addEventListener('popstate', () => asked.value?.answer());

/** Asks the user. Escape, or leaving the page, gives no answer. */
export function confirmed(question: Question): Promise<boolean | undefined> {
  return new Promise((resolve) => {
    const answer = (isYes?: boolean): void => {
      asked.set(undefined);
      resolve(isYes);
    };
    asked.set({ ...question, answer });
  });
}

/** The shell has one, which shows what `confirmed` asks. */
export function Confirmation(): VNode | null {
  const question = useStore(asked);
  if (!question) return null;
  const { title, lines, yes, no = 'Cancel', answer } = question;
  return (
    <Dialog title={title} onClose={() => answer()}>
      {lines.map((line) => (
        <p key={line}>{line}</p>
      ))}
      <div class="row">
        <Button onClick={() => answer(false)}>{no}</Button>
        <Button isDanger onClick={() => answer(true)}>
          {yes}
        </Button>
      </div>
    </Dialog>
  );
}

/** It is in the middle of the window, wherever the page is scrolled to. */
export function Dialog({
  title,
  onClose,
  children,
}: {
  title: string;
  onClose(): void;
  children: ComponentChildren;
}): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => {
    const [element, opener] = [dialog.current, document.activeElement];
    element?.showModal();
    return () => {
      element?.close();
      if (opener instanceof HTMLElement) opener.focus({ preventScroll: true });
    };
  }, []);
  return (
    <dialog ref={dialog} aria-label={title} onCancel={onClose}>
      <h2>{title}</h2>
      {children}
    </dialog>
  );
}
