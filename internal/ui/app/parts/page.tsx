import type { ComponentChildren, VNode } from 'preact';
import { useEffect } from 'preact/hooks';
import { type Fields, field, hrefOf, navigate } from '../address.js';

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
        <div class="row">{actions}</div>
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
    if (event.detail < 2) navigate(href);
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

/** Shows one of several views of a thing. `fields` are those that name the thing. */
export function Tabs(props: {
  page: string;
  fields?: Fields;
  views: Readonly<Record<string, () => ComponentChildren>>;
}): VNode {
  const names = Object.keys(props.views);
  const chosen = names.find((name) => name.toLowerCase() === field('view')) ?? names[0] ?? '';
  return (
    <>
      <nav class="tabs" aria-label="Views">
        {names.map((name) => (
          <Link
            key={name}
            page={props.page}
            fields={{ ...props.fields, view: name.toLowerCase() }}
            isCurrent={name === chosen}
          >
            {name}
          </Link>
        ))}
      </nav>
      {props.views[chosen]?.()}
    </>
  );
}

/** Such as "1 key" and "2,000 keys". */
export function counted(count: number, one: string, many = `${one}s`): string {
  return `${count.toLocaleString('en')} ${count === 1 ? one : many}`;
}
