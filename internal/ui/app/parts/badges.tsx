import type { ComponentChildren, VNode } from 'preact';

export type Tone = 'passing' | 'warning' | 'critical' | 'plain';

export interface Counts {
  readonly Passing: number;
  readonly Warning: number;
  readonly Critical: number;
}

export function Badge({ tone = 'plain', children }: { tone?: Tone; children: ComponentChildren }): VNode {
  return <span class={`badge ${tone}`}>{children}</span>;
}

export function Status({ of }: { of: string }): VNode {
  return <Badge tone={of === 'passing' || of === 'warning' ? of : 'critical'}>{of}</Badge>;
}

export function Health({ of: { Passing, Warning, Critical } }: { of: Counts }): VNode {
  return (
    <>
      {Critical > 0 && <Badge tone="critical">{Critical} critical</Badge>}
      {Warning > 0 && <Badge tone="warning">{Warning} warning</Badge>}
      {Passing > 0 && <Badge tone="passing">{Passing} passing</Badge>}
      {Passing + Warning + Critical === 0 && <Badge>no checks</Badge>}
    </>
  );
}

/** Nothing if there are none. */
export function tags(names: readonly string[] | null | undefined): VNode[] | undefined {
  return names?.length ? [...new Set(names)].map((name) => <Badge key={name}>{name}</Badge>) : undefined;
}

export function pairs(map: Readonly<Record<string, string>> | null | undefined): VNode[] | undefined {
  return tags(Object.entries(map ?? {}).map(([name, value]) => `${name}=${value}`));
}

export function time(text: string | undefined): VNode | undefined {
  return text ? <time dateTime={text}>{new Date(text).toLocaleString()}</time> : undefined;
}
