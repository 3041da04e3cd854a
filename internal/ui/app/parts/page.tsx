import type { ComponentChildren, VNode } from 'preact';
import { useEffect } from 'preact/hooks';
import { type Fields, hrefOf, navigate } from '../address.js';

interface PageProps {
  readonly title: string;
  /** The links that lead up from it. */
  readonly trail?: ComponentChildren;
  readonly actions?: ComponentChildren;
  readonly children: ComponentChildren;
}

export function Page({ title, trail, actions, children }: PageProps): VNode {
  useEffect(() => {
    document.title = `${title} · Praetor`;
  }, [title]);
  return (
    <>
      {trail && (
        <nav class="trail" aria-label="Breadcrumbs">
          {trail}
        </nav>
      )}
      <div class="title">
        <h1>{title}</h1>
        {actions}
      </div>
      {children}
    </>
  );
}

interface LinkProps {
  readonly page: string;
  readonly fields?: Fields;
  readonly isCurrent?: boolean;
  readonly look?: 'button' | 'section';
  readonly children: ComponentChildren;
}

export function Link({ page, fields, isCurrent, look, children }: LinkProps): VNode {
  const href = hrefOf(page, fields);
  const follow = (event: MouseEvent): void => {
    if (event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    navigate(href);
  };
  return (
    <a href={href} onClick={follow} aria-current={isCurrent ? 'page' : undefined} class={look}>
      {children}
    </a>
  );
}

/** Pairs of a label and a value. One with no value is left out. */
export function Facts({ of }: { of: readonly (readonly [string, ComponentChildren])[] }): VNode {
  return (
    <dl>
      {of.map(
        ([label, value]) =>
          (value || value === 0) && (
            <div key={label}>
              <dt>{label}</dt>
              <dd>{value}</dd>
            </div>
          ),
      )}
    </dl>
  );
}

export function Empty({ command, children }: { command?: string; children: ComponentChildren }): VNode {
  return (
    <div class="empty">
      <p>{children}</p>
      {command && <code>{command}</code>}
    </div>
  );
}
